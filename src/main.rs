//! The `voxeld` command.

/// Bricks are freed by other threads than made them. The system's allocator would keep each thread's peak, and so
/// defeat `--memory`.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    voxeld::__main()
}
