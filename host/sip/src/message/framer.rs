//! Cuts a byte stream into messages (RFC 3261 18.3).

use bytes::{Buf, Bytes, BytesMut};

use super::parse::{content_length, decode, find_blank_line, read_headers};
use super::{MAX_MESSAGE_BYTES, SyntaxError};

#[derive(Debug, PartialEq, Eq)]
pub enum Frame {
    Message(Bytes),
    /// A double line end between messages, which wants a single one back (RFC 5626 4.4.1).
    Ping,
}

#[derive(Debug, Default)]
pub struct Framer {
    buffer: BytesMut,
    /// How far the search for the end of the head has come, so that slow input is read only once.
    searched: usize,
    /// The size of the current message, once its head is in.
    size: Option<usize>,
    line_ends: u8,
}

impl Framer {
    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    /// Whether part of a message has come, and the rest has not.
    pub fn is_mid_message(&self) -> bool {
        !self.buffer.is_empty()
    }

    /// What has come of the message that `next_frame` gave up on.
    pub fn remains(&self) -> &[u8] {
        &self.buffer
    }

    /// After an error the stream cannot be followed any further.
    pub fn next_frame(&mut self) -> Result<Option<Frame>, SyntaxError> {
        // Some devices end their keep-alive with a NUL.
        while let Some(&byte @ (b'\r' | b'\n' | 0)) = self.buffer.first() {
            self.buffer.advance(1);
            self.line_ends += u8::from(byte == b'\n');
            if self.line_ends == 2 {
                self.line_ends = 0;
                return Ok(Some(Frame::Ping));
            }
        }
        if self.size.is_none() {
            self.size = self.measure()?;
        }
        if self.size.unwrap_or(self.buffer.len()) > MAX_MESSAGE_BYTES {
            return Err(SyntaxError::TooLarge);
        }
        let Some(size) = self.size.take_if(|size| *size <= self.buffer.len()) else { return Ok(None) };
        (self.searched, self.line_ends) = (0, 0);
        Ok(Some(Frame::Message(self.buffer.split_to(size).freeze())))
    }

    fn measure(&mut self) -> Result<Option<usize>, SyntaxError> {
        let Some((_, after)) = find_blank_line(&self.buffer[self.searched..]) else {
            self.searched = self.buffer.len().saturating_sub(2);
            return Ok(None);
        };
        let body_start = self.searched + after;
        let (headers, _) = read_headers(&decode(&self.buffer[..body_start]));
        Ok(Some(body_start.saturating_add(content_length(&headers)?.unwrap_or(0))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIRST: &str = "INFO sip:a@x SIP/2.0\r\nl: 6\r\n\r\na\r\n\r\nb";
    const SECOND: &str = "SIP/2.0 200 OK\r\nContent-Length:\r\n 0\r\n\r\n";

    #[test]
    fn every_split_point_gives_the_same_frames() {
        let stream = format!("\r\n\0{FIRST}\r\n\r\n\0{SECOND}{}", &FIRST[..30]);
        for split in 0..=stream.len() {
            let (mut framer, mut frames) = (Framer::default(), Vec::new());
            for piece in [&stream[..split], &stream[split..]] {
                framer.push(piece.as_bytes());
                frames.extend(std::iter::from_fn(|| framer.next_frame().unwrap()));
            }
            assert_eq!(frames, [Frame::Message(FIRST.into()), Frame::Ping, Frame::Message(SECOND.into())]);
        }
    }

    #[test]
    fn refuses_to_buffer_without_bound() {
        for start in
            [vec![b'a'; MAX_MESSAGE_BYTES + 1], b"INFO sip:a SIP/2.0\r\nl: 99999999999\r\n\r\n".to_vec()]
        {
            let mut framer = Framer::default();
            framer.push(&start);
            assert_eq!(framer.next_frame(), Err(SyntaxError::TooLarge));
        }
    }
}
