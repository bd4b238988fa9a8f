//! The option `value`. A key is shown with its value after a `=`.

use super::*;

const HASH: &str = "5baa61e4c9b93f3f0682250b6cf8331b7ee68fd8";

#[test]
fn in_a_list_of_lines_the_note_is_column_2() {
    let addresses = "# ipsum\n198.51.100.4\t7\n192.0.2.0/24 ; SBL1\n192.0.2.9 # a scanner \n192.0.2.1\n192.0.2.2\t\n192.0.2.3\ta.example\tmore\n";
    let expected = [
        "198.51.100.4=7",
        "192.0.2.0/24=SBL1",
        "192.0.2.9=a scanner",
        "192.0.2.1",
        "192.0.2.2=",
        "192.0.2.3=a.example",
    ];
    assert_eq!(gives_cleanly(addresses, "--key-type ip --value 2", &expected).values, 5);
    for options in ["--key-type hex --value 2", "--value 2"] {
        gives(format!("{HASH}:1834\r\n"), options, &[&format!("{HASH}=1834")]);
    }
    gives("198.51.100.4\t7\n198.51.100.5\t8\n", "--value 2", &["198.51.100.4=7", "198.51.100.5=8"]);
    gives("ann lee\tsays \"hi\", # 1\nbob\n", "--value 2", &["ann lee=says \\\"hi\\\", # 1", "bob"]);
    gives_cleanly("1001\tgold\n1002\n", "--key-type int --value 2", &["1001=gold", "1002"]);
    gives_cleanly(
        "a.example\t-\n!b.example\t1\n",
        "--key-type domain --value 2 --null - --exception-prefix !",
        &["a.example", "@@b.example"],
    );
    gives_cleanly("10.0.0.1-10.0.0.2\tx\n", "--key-type ip --value 2", &["10.0.0.1=x", "10.0.0.2=x"]);
    gives("b.example ::1\n", "--key-type domain --value 2", &["b.example=::1"]);
    gives("0.0.0.0\ta.example\n", "--value 2", &["a.example"]);
}

#[test]
fn the_short_way_through_long_lists_gives_the_same_values() {
    let ends = [
        "\t7",
        "\t#x",
        "\t a ",
        "\t",
        "\ta\tb",
        "\ta:b",
        "\té",
        " # c\tv",
        ":12",
        ":1:2",
        " ; x",
        "",
        "\tOK",
        "\t12345678\tb",
        "\t1234567890123456\t",
        ":123456789:1",
        "\ta,b",
        "\tnone",
    ];
    for (key_type, key) in
        [("hex", HASH), ("text", HASH), ("ip", "2001:db8::1"), ("domain", "a.example"), ("int", "12")]
    {
        let options = flags(&format!("--key-type {key_type} --value 2 --skip-invalid --format lines"));
        for end in ends {
            let (keys, _) = read_with(format!("{key}{end}\n").repeat(3000).as_bytes(), &options).unwrap();
            assert!(keys.iter().all(|key| *key == keys[0]) && keys.len() % 3000 == 0, "{key}{end}");
        }
    }
}

#[test]
fn a_table_gives_a_column() {
    let table =
        "id,host,kind\n1,a.example,ads\n2,b.example,\n3,c.example,\"x, \"\"y\"\"\"\n4,d.example,NULL\n";
    let expected = ["a.example=ads", "b.example=", "c.example=x, \\\"y\\\"", "d.example"];
    gives_cleanly(table, "--column host --value kind --null NULL", &expected);
    gives_cleanly(table, "--column host --value 3 --where id=1", &expected[..1]);
    gives("a.example,1\nb.example,2\n", "--name list.csv --value 2", &["a.example=1", "b.example=2"]);
    let ranges = "from,to,land\n10.0.0.0,10.0.0.255,NL\n";
    gives_cleanly(ranges, "--key-type ip --column from --range-end to --value land", &["10.0.0.0/24=NL"]);
    refuses(table, "--column host --value kinds", &["\"kinds\"", "--value", "The columns are"]);
    refuses(table, "--value kind", &["--column"]);
    refuses("a\n", "--format lines --value kind", &["--value is for tables"]);
}

#[test]
fn json_gives_a_field_and_null_is_no_value() {
    let objects = [
        r#"{"v":1.50,"k":"a"}"#,
        r#"{"k":"b","v":""}"#,
        r#"{"k":"e","v":["x","y"]}"#,
        r#"{"k":"f","v":true}"#,
        r#"{"k":"c","v":null}"#,
        r#"{"k":"d"}"#,
    ];
    let expected = ["a=1.50", "b=", "e=x,y", "f=true", "c", "d"];
    gives_cleanly(objects.join("\n"), "--column k --value v", &expected);
    gives_cleanly(format!("[{}]", objects.join(",")), "--column k --value v", &expected);
    let nested = r#"{"nets":[{"ips":["10.0.0.1","10.0.0.2"],"region":"eu"}]}"#;
    gives_cleanly(
        nested,
        "--key-type ip --select $.nets[*].ips --value region",
        &["10.0.0.1=eu", "10.0.0.2=eu"],
    );
}

#[test]
fn a_value_that_is_too_long_or_never_found_is_reported() {
    let longest = "v".repeat(1024);
    gives_cleanly(format!("a\t{longest}\n"), "--value 2", &[&format!("a={longest}")]);
    for long in [format!("{longest}v"), longest.repeat(30)] {
        refuses(format!("k,v\na,{long}\n"), "--column k --value v", &["line 2", "longer than 1024 bytes"]);
        refuses(
            format!(r#"[{{"k":"a","v":"{long}"}}]"#),
            "--column k --value v",
            &["longer than 1024 bytes"],
        );
        refuses(format!("10.0.0.1\t{long}\n"), "--key-type ip --value 2", &["longer than 1024 bytes"]);
    }
    for (list, options) in [("a\nb\n", "--value 2"), (r#"[{"k":"a"}]"#, "--column k --value v")] {
        let flags = flags(options);
        let unused = flags.options.unused(Some(&read_with(list.as_bytes(), &flags).unwrap().1));
        assert!(unused[0].to_string().starts_with("--value has no effect"), "{list}");
    }
}
