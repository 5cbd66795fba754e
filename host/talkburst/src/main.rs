fn main() -> std::process::ExitCode {
    talkburst::cli::main()
}
