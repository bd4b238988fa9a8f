//! What the machine or container allows this process.

use std::fs::read_to_string;
use std::path::Path;

/// What the process takes before it holds any set: code, stacks, working buffers and the budget's overdraft.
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
    files
        .flat_map(|file| [read_to_string(&file).ok(), inherited_limit(&file)])
        .filter_map(|text| text?.trim().parse().ok())
        .min()
}

/// In version 1 a container may not see the groups above it, as on ECS, but is told their tightest limit.
fn inherited_limit(limit_file: &Path) -> Option<String> {
    let statistics = read_to_string(limit_file.with_file_name("memory.stat")).ok()?;
    statistics.lines().find_map(|line| line.strip_prefix("hierarchical_memory_limit ")).map(str::to_owned)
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
        let statistics = "rss 5\nhierarchical_memory_limit 1500\nhierarchical_memsw_limit 10\n";
        std::fs::write(root.path().join("memory/memory.stat"), statistics).unwrap();
        assert_eq!(cgroup_limit(root.path(), "4:memory:/ecs/task/abc\n"), Some(1500));
    }
}
