//! The `memberd` command.

// It is not part of the library, whose users choose their own.
#[allow(unsafe_code)]
#[path = "sys/allocator.rs"]
mod allocator;

#[global_allocator]
static ALLOCATOR: allocator::Allocator = allocator::Allocator;

fn main() -> std::process::ExitCode {
    allocator::purge_at_once();
    memberd::run()
}
