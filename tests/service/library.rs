//! Snapshots that pass between the service and a program that uses the library.

use memberd::{KeyType, Set};

use crate::support::*;

#[test]
fn a_saved_set_is_served_as_the_same_version_as_its_list() {
    let dir = Dir::new();
    for (key_type, keys, member, other) in [
        (KeyType::Nocase, ["Straße", "b", "B"], "STRASSE", "c"),
        (KeyType::Domain, [".a.example", "*.b.example", "C.example"], "x.b.example", "b.example"),
        (KeyType::Ip, ["192.0.2.0/24", "10.0.0.1-10.0.0.6", "::1"], "10.0.0.6", "10.0.0.7"),
    ] {
        let snapshot = dir.path("saved.snapshot");
        Set::build(keys, key_type).unwrap().save(&snapshot).unwrap();
        let saved = Server::start(&[&snapshot]);
        let listed =
            Server::start(&[&dir.write("list.txt", keys.join("\n")), "--key-type", &key_type.to_string()]);
        assert!(saved.contains(member) && !saved.contains(other), "{key_type}");
        assert_eq!(text(&saved.stats()["version"]), text(&listed.stats()["version"]));
        for path in ["/filter", "/sample"] {
            assert!(saved.get(path).body == listed.get(path).body, "{key_type} {path}");
        }
    }
}

#[test]
fn a_program_answers_from_a_snapshot_as_the_server_does() {
    let dir = Dir::new();
    let snapshot = dir.path("snapshot");
    run_with_input(&["build", "-", "-o", &snapshot], "||a.example^\n@@||ok.a.example^\n");
    let set = Set::from_bytes(std::fs::read(&snapshot).unwrap()).unwrap();
    assert_eq!(set.contains_batch(&["X.a.example", "x.ok.a.example", ""]).unwrap(), [true, false, false]);
    assert!(set.contains("*.a.example").unwrap_err().to_string().contains("a query is one name"));
    run_with_input(&["build", "-", "--approximate-only", "-o", &snapshot], "a\n");
    assert!(Set::open(&snapshot).is_err_and(|error| error.to_string().contains("filter file")));
}
