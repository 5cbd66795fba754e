//! The parameters of a floor line: `a=fmtp:TBCP queuing=1;tb_priority=2` (E.3).

use talkburst_sip::sdp::Media;

const NAMES: [&str; 7] =
    ["queuing", "tb_priority", "timestamp", "tb_granted", "poc_sess_priority", "poc_lock", "multimedia"];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FloorParams([Option<u8>; NAMES.len()]);

impl FloorParams {
    pub fn read(floor: &Media) -> Self {
        let written = floor.attributes.for_format("fmtp", "TBCP").unwrap_or_default();
        let pairs = written.split([';', ',']).filter_map(|pair| pair.split_once('='));
        pairs.fold(Self::default(), |params, (name, value)| {
            params.with(name.trim(), value.trim().parse().ok())
        })
    }

    fn position(name: &str) -> Option<usize> {
        NAMES.iter().position(|known| known.eq_ignore_ascii_case(name))
    }

    pub fn get(&self, name: &str) -> Option<u8> {
        self.0[Self::position(name)?]
    }

    #[must_use]
    pub fn with(mut self, name: &str, value: Option<u8>) -> Self {
        if let Some(position) = Self::position(name) {
            self.0[position] = value;
        }
        self
    }

    /// What both allow: an answer only lowers or drops a parameter.
    #[must_use]
    pub fn within(self, other: Self) -> Self {
        Self(std::array::from_fn(|position| self.0[position].min(other.0[position])))
    }

    pub fn write(self, floor: &mut Media) {
        let mut text = String::with_capacity(64);
        for (name, value) in NAMES.iter().zip(self.0).filter_map(|(name, value)| Some((name, value?))) {
            text.extend([
                if text.is_empty() { "TBCP " } else { ";" },
                name,
                "=",
                itoa::Buffer::new().format(value),
            ]);
        }
        floor.attributes.remove("fmtp");
        if !text.is_empty() {
            floor.attributes.push("fmtp", text);
        }
    }
}
