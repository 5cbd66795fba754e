use std::path::Path;

/// Half a second that sounds like no other `voice`, as a 16-bit WAV file.
pub fn write_speech(path: &Path, voice: u8, sample_rate: u32, channels: u16) {
    write_wav(path, &speech(voice, sample_rate), sample_rate, channels);
}

pub fn write_wav(path: &Path, samples: &[f64], sample_rate: u32, channels: u16) {
    let spec = hound::WavSpec {
        channels,
        sample_rate,
        bits_per_sample: 16,
        sample_format: hound::SampleFormat::Int,
    };
    let mut wav = hound::WavWriter::create(path, spec).unwrap();
    for &sample in samples {
        (0..channels).for_each(|_| wav.write_sample(sample as i16).unwrap());
    }
    wav.finalize().unwrap();
}

pub fn speech(voice: u8, sample_rate: u32) -> Vec<f64> {
    let sample = |index| {
        let time = f64::from(index) / f64::from(sample_rate);
        (std::f64::consts::TAU * time * (300.0 + 500.0 * f64::from(voice) + 300.0 * time)).sin() * 10_000.0
    };
    (0..sample_rate / 2).map(sample).collect()
}

pub fn read_wav(path: &Path) -> Vec<f64> {
    let mut wav = hound::WavReader::open(path).unwrap();
    assert_eq!((wav.spec().sample_rate, wav.spec().channels), (8000, 1));
    wav.samples::<i16>().map_while(Result::ok).map(f64::from).collect()
}

/// How well the whole of a voice is found somewhere in a recording: its best correlation, from 0 to 1.
pub fn likeness(recording: &Path, voice: u8) -> f64 {
    let (wanted, padding) = (speech(voice, 8000), [0.0; 100]);
    let heard = [&padding, &read_wav(recording)[..], &padding].concat();
    let dot = |a: &[f64], b: &[f64]| {
        let mut sum = 0.0;
        let mut index = 0;
        while index < a.len() {
            sum += a[index] * b[index];
            index += 7;
        }
        sum
    };
    let energy = dot(&wanted, &wanted);
    heard
        .windows(wanted.len())
        .map(|window| dot(window, &wanted) / (dot(window, window) * energy).sqrt().max(1.0))
        .fold(0.0, f64::max)
}
