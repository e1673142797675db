//! The `voxeld` command.

fn main() -> std::process::ExitCode {
    voxeld::__main()
}
