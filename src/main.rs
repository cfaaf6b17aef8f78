fn main() -> std::process::ExitCode {
    redis_trib::run()
}
