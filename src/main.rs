//! The `memberd` command.

/// A request is a handful of small allocations, which the system allocator makes a visible cost.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    memberd::run()
}
