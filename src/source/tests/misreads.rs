//! Files that are valid, and easy to read wrongly.

use super::*;

#[test]
fn pythons_nan_is_a_missing_value() {
    let records = "{\"a\": \"x\", \"n\": NaN}\n{\"n\": [-Infinity], \"a\": \"y\"}\n{\"a\": NaN}\n";
    assert_eq!(gives_cleanly(records, "--column a", &["x", "y"]).blanks, 1);
    refuses("[1, Infinity]", "", &["not keys"]);
}
