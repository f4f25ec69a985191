fn main() -> std::process::ExitCode {
    arcd_cli::main()
}
