//! Runs each language's own toolchain.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, bail, ensure};
use talkburst_policy::INTERFACE_VERSION;
use wit_bindgen_core::Files;
use wit_bindgen_core::wit_parser::Resolve;

use super::project::{Language, Project, template};

const RUST_TARGET: &str = "wasm32-unknown-unknown";
const INSTALL_RUST: &str = "install Rust with rustup, then run `rustup target add wasm32-unknown-unknown`";
const INSTALL_CLANG: &str = "on Debian, run `apt-get install clang lld wasi-libc libclang-rt-dev-wasm32`";
const INSTALL_NODE: &str = "install Node.js 20 or later, with npm";

/// The output appears whole or not at all, since a server may be watching it.
pub fn build(project: &Project) -> anyhow::Result<PathBuf> {
    project.complete()?;
    let scratch = project.dir.join("build");
    fs::create_dir_all(&scratch)?;
    let (draft, world) = (scratch.canonicalize()?.join("draft.wasm"), format!("{}-plugin", project.hook));
    match project.language {
        Language::Rust => rust(project, &draft)?,
        Language::Python => {
            let mut componentize = tool("componentize-py", project);
            componentize
                .args(["--quiet", "-d", "wit", "-w", &world, "componentize", "app", "-o"])
                .arg(&draft);
            run(&mut componentize, "run `pip install 'componentize-py==0.25.*'`")?;
        }
        Language::Js => javascript(project, &world, &draft)?,
        Language::C => c(project, &world, &draft)?,
    }
    fs::rename(&draft, project.output())?;
    Ok(project.output())
}

fn tool(program: &str, project: &Project) -> Command {
    let mut command = Command::new(program);
    command.current_dir(&project.dir);
    command
}

fn run(command: &mut Command, how_to_install: &str) -> anyhow::Result<()> {
    let program = command.get_program().to_string_lossy().into_owned();
    match command.status() {
        Ok(status) if status.success() => Ok(()),
        Ok(_) => bail!("{program} could not build the plugin; its messages are above"),
        Err(error) if error.kind() == ErrorKind::NotFound => {
            bail!("{program} is not installed: {how_to_install}")
        }
        Err(error) => Err(error).with_context(|| format!("{program} cannot be run")),
    }
}

fn output_of(command: &mut Command) -> Option<String> {
    let output = command.stderr(Stdio::null()).output().ok().filter(|output| output.status.success())?;
    Some(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

fn rust(project: &Project, draft: &Path) -> anyhow::Result<()> {
    let library = |rustc: &str| {
        output_of(tool(rustc, project).args(["--print", "sysroot"]))
            .map(|root| Path::new(&root).join("lib/rustlib"))
    };
    let own = library("rustc").with_context(|| format!("rustc is not installed: {INSTALL_RUST}"))?;
    let mut cargo = tool("cargo", project);
    if !own.join(RUST_TARGET).exists() {
        // Debian's Rust has the standard library's sources, from which the target can be built.
        let has_sources = library("/usr/bin/rustc")
            .is_some_and(|system| system.join("src/rust/library/Cargo.toml").exists());
        ensure!(
            has_sources,
            "Rust's WebAssembly target is not installed: run `rustup target add {RUST_TARGET}`, or on Debian `apt-get install rustc-web cargo-web rust-web-src`"
        );
        cargo = tool("/usr/bin/cargo", project);
        cargo.arg("-Zbuild-std=std,panic_abort").env("RUSTC", "/usr/bin/rustc").env("RUSTC_BOOTSTRAP", "1");
        let linkers = fs::read_dir(&own)?.flatten().map(|host| host.path().join("bin/rust-lld"));
        cargo.envs(
            linkers
                .filter(|linker| linker.exists())
                .map(|linker| ("CARGO_TARGET_WASM32_UNKNOWN_UNKNOWN_LINKER", linker)),
        );
    }
    cargo.args(["build", "--release", "--target", RUST_TARGET, "--message-format=json-render-diagnostics"]);
    let messages = draft.with_extension("json");
    run(cargo.stdout(fs::File::create(&messages)?), INSTALL_RUST)?;
    let messages = fs::read_to_string(messages)?;
    let files = messages.lines().filter_map(|line| {
        serde_json::from_str::<serde_json::Value>(line).ok()?["filenames"].as_array().cloned()
    });
    let built = files
        .flatten()
        .filter_map(|file| file.as_str().map(PathBuf::from))
        .rfind(|file| file.extension().is_some_and(|kind| kind == "wasm"));
    fs::copy(built.context("cargo built no .wasm file; Cargo.toml needs crate-type = [\"cdylib\"]")?, draft)?;
    Ok(())
}

fn javascript(project: &Project, world: &str, draft: &Path) -> anyhow::Result<()> {
    let installed = project
        .dir
        .canonicalize()?
        .ancestors()
        .any(|dir| dir.join("node_modules/@bytecodealliance/componentize-js").exists());
    if !installed {
        run(tool("npm", project).args(["install", "--no-audit", "--no-fund"]), INSTALL_NODE)?;
    }
    fs::write(project.dir.join("build/build.mjs"), template!("js/build.mjs"))?;
    run(tool("node", project).args(["build/build.mjs", world]).arg(draft), INSTALL_NODE)
}

fn c(project: &Project, world: &str, draft: &Path) -> anyhow::Result<()> {
    let mut resolve = Resolve::new();
    let (package, _) = resolve.push_dir(project.dir.join("wit"))?;
    let world = resolve.select_world(&[package], Some(world))?;
    let short = |interface: &str, name: &str| {
        (format!("talkburst:policy/{interface}@{INTERFACE_VERSION}"), name.to_owned())
    };
    let rename = vec![short("host", "host"), short("types", "poc"), short(project.hook.name(), "hook")];
    let mut files = Files::default();
    wit_bindgen_c::Opts { rename, rename_world: Some("plugin".into()), ..Default::default() }
        .build()
        .generate(&mut resolve, world, &mut files)?;
    files
        .iter()
        .try_for_each(|(name, contents)| fs::write(project.dir.join("build").join(name), contents))?;

    let clang = |source: &str| {
        let mut clang = tool("clang", project);
        clang
            .args(["--target=wasm32-wasi", "-O2", "-mexec-model=reactor", "-Ibuild", source, "-o"])
            .arg(draft);
        clang
    };
    // Clang's own errors do not say which package is missing.
    fs::write(project.dir.join("build/probe.c"), "#include <stdlib.h>\n")?;
    ensure!(
        output_of(&mut clang("build/probe.c")).is_some(),
        "clang cannot build for WebAssembly here: {INSTALL_CLANG}"
    );
    run(clang("plugin.c").args(["-Wall", "build/plugin.c", "build/plugin_component_type.o"]), INSTALL_CLANG)
}
