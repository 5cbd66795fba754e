// A call makes hundreds of small allocations, on which the system's allocator spends a third of the CPU.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    talkburst::cli::main()
}
