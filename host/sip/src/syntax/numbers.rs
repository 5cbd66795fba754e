//! Writes the numbers that go into every message, without the machinery of `format!`.

use std::net::{IpAddr, SocketAddr};

use compact_str::{CompactString, ToCompactString};

pub(crate) fn ip_text(ip: IpAddr) -> CompactString {
    let IpAddr::V4(ip) = ip else { return ip.to_compact_string() };
    let (mut text, mut length) = ([0; 16], 0);
    for octet in ip.octets() {
        let digits = [b'0' + octet / 100, b'0' + octet / 10 % 10, b'0' + octet % 10, b'.'];
        for digit in &digits[usize::from(octet < 100) + usize::from(octet < 10)..] {
            text[length] = *digit;
            length += 1;
        }
    }
    str::from_utf8(&text[..length - 1]).unwrap_or_default().into()
}

pub(crate) fn push_address(out: &mut String, address: SocketAddr) {
    let [open, close] = if address.is_ipv4() { ["", ":"] } else { ["[", "]:"] };
    out.extend([open, &ip_text(address.ip()), close, itoa::Buffer::new().format(address.port())]);
}

/// Sixteen hexadecimal digits.
pub(crate) fn hex_text(number: u64) -> CompactString {
    let digits: [u8; 16] =
        std::array::from_fn(|at| b"0123456789abcdef"[(number >> (60 - 4 * at)) as usize & 15]);
    str::from_utf8(&digits).unwrap_or_default().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn they_agree_with_the_standard_library() {
        for written in ["0.9.10.99:0", "100.101.255.200:65535", "[2001:db8::1]:5060"] {
            let mut text = String::new();
            push_address(&mut text, written.parse().unwrap());
            assert_eq!(text, written);
        }
        assert_eq!(hex_text(0x0123_4567_89ab_cdef), "0123456789abcdef");
    }
}
