//! What the machine or container allows this process.

use std::fs::read_to_string;
use std::path::Path;

/// What the process takes before it holds any set: code, stacks and working buffers.
pub(super) const OVERHEAD_BYTES: u64 = 24 << 20;

pub(super) fn memory_limit() -> Option<u64> {
    let memberships = read_to_string("/proc/self/cgroup").unwrap_or_default();
    cgroup_limit(Path::new("/sys/fs/cgroup"), &memberships)
        .into_iter()
        .chain(crate::sys::machine_bytes())
        .min()
}

/// The tightest limit on this process's cgroup or any above it, in version 2 or 1.
fn cgroup_limit(root: &Path, memberships: &str) -> Option<u64> {
    let groups = memberships.lines().filter_map(|line| match line.splitn(3, ':').collect::<Vec<_>>()[..] {
        [_, "", group] => Some((root.to_owned(), group, "memory.max")),
        [_, controllers, group] if controllers.split(',').any(|name| name == "memory") => {
            Some((root.join("memory"), group, "memory.limit_in_bytes"))
        }
        _ => None,
    });
    let files = groups.flat_map(|(root, group, file)| {
        Path::new(group.trim_start_matches('/')).ancestors().map(move |level| root.join(level).join(file))
    });
    files.filter_map(|file| read_to_string(file).ok()?.trim().parse().ok()).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_enclosing_cgroup_wins() {
        let root = tempfile::tempdir().unwrap();
        for (file, limit) in [
            ("pod/memory.max", "1000\n"),
            ("pod/app/memory.max", "max\n"),
            ("memory/memory.limit_in_bytes", "2000\n"),
        ] {
            let path = root.path().join(file);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, limit).unwrap();
        }
        assert_eq!(cgroup_limit(root.path(), "0::/pod/app\n"), Some(1000));
        assert_eq!(cgroup_limit(root.path(), "4:memory:/docker/abc\n3:cpu:/pod\n"), Some(2000));
        assert_eq!(cgroup_limit(root.path(), "0::/\n"), None);
    }
}
