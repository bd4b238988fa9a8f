//! The `memberd` command.
fn main() {}
