//! What the kernel says of memory, where there is a procfs.

/// The memory that this process occupies.
pub(crate) fn resident_bytes() -> Option<u64> {
    kibibyte_field("/proc/self/status", "VmRSS:")
}

/// The memory that the machine has.
pub(crate) fn machine_bytes() -> Option<u64> {
    kibibyte_field("/proc/meminfo", "MemTotal:")
}

fn kibibyte_field(file: &str, name: &str) -> Option<u64> {
    let text = std::fs::read_to_string(file).ok()?;
    let value = text.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next())?;
    Some(value.parse::<u64>().ok()? * 1024)
}
