// A call makes many small allocations, each just after a waking. Huge pages make those cheaper.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    talkburst::cli::main()
}
