//! The `hsend` program. Its logic is in the crate `arcd-cli`.

fn main() -> std::process::ExitCode {
    arcd_cli::main()
}
