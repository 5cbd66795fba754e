//! Measures talkburst beside its peers, on loopback. Arguments choose parts; with none, all run.

mod browsers;
mod calls;
mod codecs;
mod compiling;
mod crowd;
mod decisions;
mod janus;
mod kamailio;
mod measure;
mod media;
mod overload;
mod press;
mod scale;
mod slow_plugins;
mod swaps;
mod tenfold;

use std::process::ExitCode;

const PARTS: [(&str, fn()); 20] = [
    ("calls", calls::proxied),
    ("anchored", calls::anchored),
    ("decision", decisions::run),
    ("packets", media::packets),
    ("phones", codecs::phones),
    ("conversion", codecs::conversion),
    ("floor", media::floor),
    ("press", press::run),
    ("listeners", browsers::listeners),
    ("browsers", browsers::idle),
    ("compile", compiling::run),
    ("swap", swaps::python),
    ("table", swaps::table),
    ("soak", swaps::soak),
    ("slow", slow_plugins::run),
    ("groups", scale::groups),
    ("tenfold", tenfold::run),
    ("memory", scale::memory),
    ("overload", overload::run),
    ("rate", calls::highest_rate),
];

fn main() -> ExitCode {
    let wanted: Vec<_> = std::env::args().skip(1).collect();
    if let Some(unknown) = wanted.iter().find(|name| PARTS.iter().all(|(known, _)| known != name)) {
        eprintln!("there is no part {unknown:?}; the parts are {}", PARTS.map(|(name, _)| name).join(", "));
        return ExitCode::FAILURE;
    }
    println!("| Work | talkburst | Beside | Ratio | Target | |\n|---|---|---|---|---|---|");
    let chosen =
        PARTS.iter().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|wanted| wanted == name));
    let void: Vec<_> =
        chosen.filter(|(_, run)| std::panic::catch_unwind(run).is_err()).map(|(name, _)| *name).collect();
    if !void.is_empty() {
        eprintln!("these parts failed, and do not count: {}", void.join(", "));
    }
    ExitCode::from(u8::from(!void.is_empty()))
}
