use std::hash::{DefaultHasher, Hasher};

/// Stands a number in for the texts that identify a transaction or a dialog, so that those need not be kept.
/// With a secret key and a million kept, a request meets a false match once in 10¹³.
#[derive(Clone)]
pub(crate) struct Fingerprints(DefaultHasher);

impl Fingerprints {
    pub fn new(secret: u128) -> Self {
        let mut hasher = DefaultHasher::new();
        hasher.write_u128(secret);
        Self(hasher)
    }

    pub fn of<const N: usize>(&self, number: u32, texts: [&str; N]) -> u64 {
        // The lengths keep the texts apart.
        let lengths = texts.iter().fold(u128::from(number), |all, text| all << 24 | text.len() as u128);
        let mut hasher = self.0.clone();
        hasher.write_u128(lengths);
        texts.iter().for_each(|text| hasher.write(text.as_bytes()));
        hasher.finish()
    }
}
