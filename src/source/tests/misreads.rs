//! Files that are valid, and easy to read wrongly.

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
