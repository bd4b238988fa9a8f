//! Files that are valid, and easy to read wrongly.

use super::containers::{xlsx, xlsx_with};
use super::*;

#[test]
fn pythons_nan_is_a_missing_value() {
    let records = "{\"a\": \"x\", \"n\": NaN}\n{\"n\": [-Infinity], \"a\": \"y\"}\n{\"a\": NaN}\n";
    assert_eq!(gives_cleanly(records, "--column a", &["x", "y"]).blanks, 1);
    refuses("[1, Infinity]", "", &["not keys"]);
}

#[test]
fn a_line_with_a_nul_can_be_skipped_but_a_block_of_them_cannot() {
    let rules = "||a.example^\n||b\0.example^\n||z.example^\n";
    is_mended_by(rules, "", "--skip-invalid", &[".a.example", ".z.example"]);
    is_mended_by("k,n\na,1\nb,\0\nz,3\n", "--column k", "--skip-invalid", &["a", "z"]);
    assert_eq!(gives("a\nb\0\nz\n", "--skip-invalid", &["a", "z"]).invalid, 1);
    refuses(format!("a\nb\n{}", "\0".repeat(4096)), "--skip-invalid", &["line 3", "half-written"]);
}

fn column_of(style: u8, numbers: &[&str]) -> String {
    let rows = numbers.iter().map(|number| format!(r#"<row><c s="{style}"><v>{number}</v></c></row>"#));
    format!(r#"<row><c t="s"><v>0</v></c></row>{}"#, rows.collect::<String>())
}

#[test]
fn a_number_keeps_its_digits_beside_the_text_of_its_format() {
    let sheet = xlsx(&[("S", &column_of(4, &["1001", "123456789012", "-1.5"]))]);
    gives_cleanly(sheet, "--column id", &["INV-1001", "INV-123456789012", "-INV-1.5"]);
}

#[test]
fn under_int_a_cell_is_its_number() {
    gives_cleanly(xlsx(&[("S", &column_of(4, &["1001"]))]), "--column id --key-type int", &["1001"]);
    refuses(
        xlsx(&[("S", &column_of(0, &["1234567890123450"]))]),
        "--column id --key-type int",
        &["lost digits"],
    );
}

#[test]
fn a_spreadsheets_parts_may_be_anywhere() {
    let rows = column_of(0, &["7"]);
    let at_root = |text: &str| text.replace("xl/", "");
    gives_cleanly(xlsx_with(&[("S", &rows)], at_root, at_root), "--column id", &["7"]);
    gives_cleanly(
        xlsx_with(&[("S", &rows)], |name| name.replace('/', "\\"), |xml| xml.into()),
        "--column id",
        &["7"],
    );
}

#[test]
fn the_only_sheet_with_the_column_is_read() {
    let (rows, notes) = (column_of(0, &["7"]), "<row><c><v>1</v></c></row>");
    gives_cleanly(xlsx(&[("Notes", notes), ("S", &rows)]), "--column id", &["7"]);
    refuses(xlsx(&[("S", &rows), ("T", &rows)]), "--column id", &["several sheets"]);
}

#[test]
fn a_header_in_a_comment_lines_up_with_its_columns() {
    let rows = "192.0.2.1\tIntel::ADDR\n192.0.2.2\tIntel::ADDR\n";
    for header in [
        "#fields\tip\tkind\n",
        "#\tip\tkind\n",
        "##\tip\tkind\n",
        "#separator \\x09\n#path\tx\n#fields\tip\tkind\n#types\taddr\tenum\n",
    ] {
        is_mended_by(format!("{header}{rows}"), "--name a.tsv", "--column ip", &["192.0.2.1", "192.0.2.2"]);
        gives_cleanly(format!("{header}{rows}#close\n"), "--column ip", &["192.0.2.1", "192.0.2.2"]);
    }
    gives_cleanly(
        "#Fields: date ip\n2030-01-01 192.0.2.1\n",
        "--delimiter space --column ip",
        &["192.0.2.1"],
    );
    gives_cleanly("## list\n##\tday\thost\n\t7\ta\n\t\tb\n", "--column host", &["a", "b"]);
    gives_cleanly("#,host\n1,a\n2,b\n", "--column host", &["a", "b"]);
}

#[test]
fn comments_do_not_count_towards_a_tables_width() {
    let table = "#\n1 | A | 192.0.2.1\n2 | B | 192.0.2.2\n#   networks: 2\n#   hosts: 2\n";
    gives_cleanly(table, "--delimiter | --column 3", &["192.0.2.1", "192.0.2.2"]);
}
