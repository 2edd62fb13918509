//! The `emgd` command.

fn main() -> std::process::ExitCode {
    emgd::main()
}
