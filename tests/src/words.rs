//! Real words from espeak-ng, and a measure of whether a recording holds them that no codec upsets.

use std::path::Path;
use std::process::Command;

const WINDOW: usize = 200;
const HOP: usize = 80;
/// From 250 to 3,250 Hz, which every codec carries.
const BANDS: usize = 16;

fn samples_from(command: &mut Command) -> Vec<i16> {
    let output = command.output().unwrap();
    assert!(
        output.status.success() && output.stderr.is_empty(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    output.stdout.as_chunks().0.iter().copied().map(i16::from_le_bytes).collect()
}

pub fn spoken(text: &str, rate: u32) -> Vec<i16> {
    let script = "espeak-ng --stdout \"$0\" | sox -V1 -t wav - -t s16 -L -r \"$1\" - gain -6";
    samples_from(Command::new("sh").args(["-c", script, text, &rate.to_string()]))
}

/// What ffmpeg, which must have nothing to complain of, plays of a file. It is at 8 kHz.
pub fn played(file: &Path) -> Vec<i16> {
    let arguments = ["-ac", "1", "-ar", "8000", "-f", "s16le", "-"];
    samples_from(Command::new("ffmpeg").args(["-nostdin", "-v", "error", "-i"]).arg(file).args(arguments))
}

/// The level in each band, every 10 ms.
fn spectrogram(samples: &[i16]) -> Vec<[f32; BANDS]> {
    // By Goertzel's algorithm.
    let power = |window: &[i16], hertz: usize| {
        let factor = 2.0 * (std::f32::consts::TAU * hertz as f32 / 8000.0).cos();
        let (mut last, mut before, mut at) = (0.0, 0.0, 0);
        while at < WINDOW {
            let taper = at.min(WINDOW - at) as f32;
            (last, before, at) = (f32::from(window[at]) * taper + factor * last - before, last, at + 1);
        }
        last * last + before * before - factor * last * before
    };
    let level =
        |window, band: usize| (power(window, 200 + 200 * band) + power(window, 300 + 200 * band)).powf(0.25);
    samples
        .windows(WINDOW)
        .step_by(HOP)
        .map(|window| std::array::from_fn(|band| level(window, band)))
        .collect()
}

/// Each band's changes around its own mean, so that a steady sound of any colour counts for nothing.
fn changes(levels: &[[f32; BANDS]]) -> Vec<f32> {
    let band = |band: usize| {
        let mean = levels.iter().map(|frame| frame[band]).sum::<f32>() / levels.len() as f32;
        levels.iter().map(move |frame| frame[band] - mean)
    };
    (0..BANDS).flat_map(band).collect()
}

/// The best correlation of the spectrogram of `words` with any stretch of a recording. Both are at 8 kHz.
pub fn resemblance(recording: &[i16], words: &[i16]) -> f32 {
    let padding = [0; 800];
    let (heard, said) = (spectrogram(&[&padding, recording, &padding].concat()), spectrogram(words));
    let (length, said) = (said.len(), changes(&said));
    let dot = |one: &[f32], other: &[f32]| one.iter().zip(other).map(|(one, other)| one * other).sum::<f32>();
    let correlation = |stretch: Vec<f32>| {
        dot(&stretch, &said) / (dot(&stretch, &stretch) * dot(&said, &said)).sqrt().max(1.0)
    };
    heard.windows(length).map(changes).map(correlation).fold(0.0, f32::max)
}
