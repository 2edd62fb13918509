//! The `emgd` command.

/// The system's allocator is slower, and keeps the memory of a backlog that has gone.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    emgd::main()
}
