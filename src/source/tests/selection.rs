//! The options `where`, `range_end` and `range_size`.

use super::containers::{parquet, xlsx};
use super::*;

const TABLE: &str =
    "key,Type,score,day\na,domain,10,2030-01-02\nb,hash,3,2029-12-31\nc,domain,2.5,\nd,url,,2030-05-01\n";

#[test]
fn conditions_keep_the_same_rows_of_a_table_and_of_json() {
    let object = |row: &str| {
        let cells: Vec<_> = row.split(',').collect();
        let score = if cells[2].is_empty() { "null" } else { cells[2] };
        format!(
            r#"{{"key": "{}", "Type": "{}", "score": {score}, "day": "{}"}}"#,
            cells[0], cells[1], cells[3]
        )
    };
    let objects: Vec<_> = TABLE.lines().skip(1).map(object).collect();
    for list in [TABLE.to_owned(), objects.join("\n"), format!("[{}]", objects.join(","))] {
        for (conditions, keys) in [
            ("type=domain", &["a", "c"][..]),
            ("type != domain", &["b", "d"]),
            ("score>=3", &["a", "b"]),
            ("score<=3", &["b", "c"]),
            ("score=", &["d"]),
            ("day>=2030-01", &["a", "d"]),
            ("type=domain --where score>=3", &["a"]),
            ("type=url --where TYPE=hash --where key!=b", &["d"]),
        ] {
            for more in ["", "--skip-invalid"] {
                let report = gives_cleanly(&list, &format!("--column key {more} --where {conditions}"), keys);
                assert_eq!(report.filtered + report.entries, 4);
            }
        }
        refuses(&list, "--column key --where kind!=x", &["no row has the field \"kind\"", "--where"]);
        warns(&list, "--column key --where type=Domain", "no row meets");
    }
    gives_cleanly(TABLE, "--column 1 --where type=url", &["d"]);
    gives_cleanly(TABLE, "--column 1 --where 3>=3", &["a", "b"]);
    refuses(TABLE, "--column 1 --where 5=x", &["no row has the field \"5\""]);
    refuses(TABLE, "--column 1 --where kind=x", &["no row has the field \"kind\""]);
    notices("k,n\na,1\nb,high\n", "--column k --where n>=1", "text where a number is compared");
    gives_cleanly(
        "k,n\na,9007199254740993\nb,9007199254740992\n",
        "--column k --where n>=9007199254740993",
        &["a"],
    );
}

#[test]
fn a_condition_needs_a_field_and_one_operator() {
    let option = READ_OPTIONS.iter().find(|option| option.setting.name == "where").unwrap();
    for text in ["type", "score>3", "=x", "a==b", "a>="] {
        assert!((option.set)(&mut ReadOptions::default(), text).is_err(), "{text}");
    }
}

#[test]
fn a_key_takes_each_field_from_the_nearest_object_that_has_it() {
    let feed = r#"{"groups": [
        {"hosts": [{"name": "a"}, {"name": "b", "use": "other"}], "tags": ["x", "y"], "use": "mail"},
        {"use": "web", "hosts": [{"name": "c"}, {"name": "d", "use": "mail", "more": {"use": "web"}}]}]}"#;
    let select = "--select $.groups[*].hosts[*].name --where";
    gives_cleanly(feed, &format!("{select} use=mail"), &["a", "d"]);
    gives_cleanly(feed, &format!("{select} tags=y"), &["a", "b"]);
    gives_cleanly(feed, &format!("{select} tags!=y"), &["c", "d"]);
    refuses(r#"["a"]"#, "--where type=x", &["no row has"]);
    refuses("a\nb\n", "--where type=x", &["no row has"]);
    for plain in ["a\n", r#"["a"]"#, r#"{"keys": ["a"]}"#] {
        gives_cleanly(plain, "--inherited --where type=x", &["a"]);
    }
}

#[test]
fn spreadsheets_and_parquet_have_fields_too() {
    let rows = "<row><c><v>1</v></c><c><v>5</v></c></row><row><c><v>2</v></c></row><row><c><v>3</v></c><c><v>9</v></c></row>";
    gives_cleanly(xlsx(&[("S", rows)]), "--column 1 --where 2!=9", &["1", "2"]);
    let numbers: Vec<_> = (0..700).map(|number| (number % 7 > 0).then_some(number)).collect();
    let table = parquet::<parquet::data_type::Int64Type>(
        "optional int64 id; optional int64 n;",
        &numbers,
        "UNCOMPRESSED",
    );
    gives_cleanly(&table, "--column id --where n>=697", &["697", "698", "699"]);
    refuses(&table, "--column id --where m=1", &["no row has", "\"n\""]);
}

#[test]
fn parquets_doubles_are_whole_numbers_under_int() {
    let doubles = |values: &[Option<f64>]| {
        parquet::<parquet::data_type::DoubleType>("optional double id;", values, "UNCOMPRESSED")
    };
    gives_cleanly(doubles(&[Some(1001.0), None, Some(f64::NAN)]), "--key-type int", &["1001"]);
    refuses(doubles(&[Some(1e17)]), "--key-type int", &["lost digits"]);
}

#[test]
fn a_range_may_come_from_two_columns() {
    let networks = ["192.0.2.0/24", "198.51.100.0/25"];
    let ends =
        "# top networks\nStart\tEnd\tCount\n192.0.2.0\t192.0.2.255\t7\n198.51.100.0\t198.51.100.127\t2\n";
    is_mended_by(ends, "--key-type ip --column Start", "--range-end End", &networks);
    is_mended_by(ends, "--name a.tsv", "--column Start --range-end End --key-type ip", &networks);
    gives(ends, &format!("--name a.txt {}", suggestion(ends, "--name a.txt")), &networks);
    let bare = "192.0.2.0\t192.0.2.255\n198.51.100.0\t198.51.100.127\n";
    is_mended_by(bare, "--key-type ip", "--column 1 --range-end 2", &networks);
    let objects =
        r#"[{"from": "192.0.2.0", "to": "192.0.2.255"}, {"from": "198.51.100.0", "to": "198.51.100.127"}]"#;
    is_mended_by(objects, "--key-type ip", "--column from --range-end to", &networks);
    refuses(
        "a,b\n192.0.2.9,192.0.2.1\n",
        "--key-type ip --column a --range-end b",
        &["line 2", "not a range"],
    );
    // These are the two ends of connections.
    gives_cleanly(
        "a,b\n10.0.0.1,192.0.2.1\n10.0.0.2,192.0.2.1\n10.0.0.3,192.0.2.7\n",
        "--column a",
        &["10.0.0.1", "10.0.0.2", "10.0.0.3"],
    );
}

#[test]
fn a_network_may_have_its_mask_or_its_length_in_the_next_column() {
    let networks = ["192.0.2.0/24", "198.51.100.0/25"];
    for (first, second, column) in
        [("255.255.255.0", "255.255.255.128", "n"), ("0.0.0.255", "0.0.0.127", "n"), ("24", "25", "/n")]
    {
        let table = format!("ip,n\n192.0.2.0,{first}\n198.51.100.0,{second}\n");
        is_mended_by(&table, "--key-type ip --column ip", &format!("--range-size {column}"), &networks);
        gives(&table, &format!("--key-type ip {}", suggestion(&table, "--key-type ip")), &networks);
    }
    gives_cleanly("ip,mask\n192.0.2.7,255.255.255.0\n", "--column ip", &["192.0.2.7"]);
    let neighbours = "a,b\n10.0.1.2,10.0.1.3\n10.0.2.2,10.0.2.3\n10.0.3.2,10.0.3.3\n";
    notices(neighbours, "--key-type ip --column a", "seems to end their range");
}

#[test]
fn a_registrys_file_is_read_by_its_sizes() {
    let file = "2|x|20300101|4|0|20300101|0\nx|*|ipv4|*|2|summary\nx|ZZ|asn|64496|1|20300101|allocated\nx|ZZ|ipv4|192.0.2.0|192|20300101|allocated|id\nx|ZZ|ipv4|198.51.100.0|256|20300101|reserved\nx|ZZ|ipv6|2001:db8::|32|20300101|allocated\n";
    let options = "--key-type ip --column 4 --range-size 5 --where 7=allocated --where";
    gives_cleanly(file.replace("|id", ""), &format!("{options} 3=ipv4"), &["192.0.2.0/25", "192.0.2.128/26"]);
    gives(file, &format!("{options} 3=ipv6"), &["2001:db8::/32"]);
    notices(file, &format!("{options} 3=ipv6"), "length of a prefix");
    refuses(file, &format!("{options} 3=asn"), &["line 3", "--where"]);
    let sized = "--key-type ip --column 1 --range-size 2";
    gives_cleanly(
        "2001:db8::,256\n2001:db8::1,1\n192.0.2.1,\n",
        sized,
        &["2001:db8::/120", "2001:db8::1", "192.0.2.1"],
    );
    for row in ["192.0.2.0,0", "255.255.255.255,2", "192.0.2.0,-1", "192.0.2.0/24,2"] {
        refuses(row, sized, &["not a range"]);
    }
    refuses("a,1\n", "--column 1 --range-size 2", &["--key-type ip"]);
    refuses("a,1\n", &format!("{sized} --range-end 2"), &["drop one"]);
}
