//! The text and files that the client sends, and what it makes of those that it gets.

use std::fmt;
use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use bytes::Bytes;
use talkburst_media::msrp::Description;
use talkburst_poc::{Purpose, Received, file_name, text_of};
use talkburst_sip::{Method, NameAddr, Request, Uri};

use super::Options;
use super::presence::request;

/// The most that the client sends or takes at once. It holds all of it in memory.
pub(super) const MAX_FILE_BYTES: u64 = 256 << 20;
/// The most that a MESSAGE carries over a connection, and in a datagram.
const MAX_MESSAGE_BYTES: [usize; 2] = [200_000, 60_000];

#[derive(Clone, Debug)]
pub(crate) enum Content {
    Text(String),
    File(Description, Bytes),
    Alert,
}

/// A message that has come, in words.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Letter {
    sender: String,
    what: String,
}

impl fmt::Display for Letter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{} {}", self.sender, self.what).replace(char::is_control, " "))
    }
}

impl Content {
    pub fn of_file(path: &Path) -> anyhow::Result<Self> {
        let read = || {
            ensure!(
                path.metadata()?.len() <= MAX_FILE_BYTES,
                "it is larger than {} MiB",
                MAX_FILE_BYTES >> 20
            );
            let content = std::fs::read(path)?;
            ensure!(!content.is_empty(), "it is empty");
            Ok(content)
        };
        let content = read().with_context(|| format!("{} cannot be sent", path.display()))?;
        let name = path
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .replace(|c: char| c.is_control() || "\"\\".contains(c), "_");
        let description = Description {
            content_type: mime_guess::from_path(path).first_or_octet_stream().to_string(),
            others: vec![("Content-Disposition".into(), format!("attachment; filename=\"{name}\""))],
        };
        Ok(Self::File(description, content.into()))
    }

    /// `None` for an alert, which has no content.
    pub(super) fn described(self) -> Option<(Description, Bytes)> {
        match self {
            Self::Text(text) => Some((
                Description { content_type: "text/plain;charset=UTF-8".into(), others: Vec::new() },
                text.into(),
            )),
            Self::File(description, content) => Some((description, content)),
            Self::Alert => None,
        }
    }

    pub(super) fn request(self, options: &Options, to: Uri) -> anyhow::Result<Request> {
        let purpose = if matches!(self, Self::Alert) { Purpose::Alert } else { Purpose::DiscreteMedia };
        let mut message =
            request(options, Method::Message, to).with("Accept-Contact", purpose.accept_contact());
        if options.anonymous {
            message.headers.push("Privacy", "id");
        }
        let Some((description, content)) = self.described() else { return Ok(message) };
        let limit = MAX_MESSAGE_BYTES[usize::from(options.transport == talkburst_sip::Transport::Udp)];
        ensure!(
            content.len() <= limit,
            "outside a call, at most {limit} bytes go over {}; send it in a call",
            options.transport
        );
        description.others.iter().for_each(|(name, value)| message.headers.push(name, value));
        Ok(message.with_body(&description.content_type, content))
    }
}

/// The sender's name for it is no path, and no file is overwritten.
fn save(folder: &Path, name: &str, content: &[u8]) -> std::io::Result<PathBuf> {
    let last = name.rsplit(['/', '\\']).next().unwrap_or(name).replace(char::is_control, "_");
    let last = last.trim_start_matches(['.', '-', ' ']);
    let name = Some(&last[last.ceil_char_boundary(last.len().saturating_sub(200))..])
        .filter(|name| !name.is_empty())
        .unwrap_or("file");
    let mut path = folder.join(name);
    for copy in 2.. {
        match File::create_new(&path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                path = folder.join(format!("{copy}-{name}"))
            }
            file => {
                file?.write_all(content)?;
                break;
            }
        }
    }
    Ok(path)
}

fn address_of(party: Option<&NameAddr>) -> String {
    party.map_or("someone".into(), |party| party.uri.bare().to_string())
}

impl Letter {
    /// A file is saved, if there is a folder for that.
    pub(super) fn of_content(
        options: &Options,
        from: Option<&NameAddr>,
        description: &Description,
        content: &[u8],
    ) -> Self {
        let (media_type, name) = (description.media_type(), file_name(description));
        if media_type == "text/plain" && name.is_none() {
            return Self {
                sender: address_of(from),
                what: format!("writes: {}", text_of(&description.content_type, content)),
            };
        }
        let name =
            name.unwrap_or_else(|| format!("file.{}", media_type.rsplit('/').next().unwrap_or_default()));
        let fate = match options.save.as_ref().map(|folder| save(folder, &name, content)) {
            None => "not saved, for want of --save".into(),
            Some(Ok(path)) => format!("saved as {}", path.display()),
            Some(Err(error)) => format!("not saved: {error}"),
        };
        Self {
            sender: address_of(from),
            what: format!("sends {name} ({media_type}, {} bytes), {fate}", content.len()),
        }
    }

    pub(super) fn all_in(options: &Options, message: &Request, is_in_call: bool) -> Vec<Self> {
        let Some(received) = Received::read(message, is_in_call) else { return Vec::new() };
        let (from, with) = (received.from.as_ref(), |text: Option<String>| {
            text.map(|text| format!(": {text}")).unwrap_or_default()
        });
        let mut letters = match received.advertisement() {
            Some(group) => vec![Self {
                sender: address_of(from),
                what: format!("tells of the group {}{}", group.address, with(group.note)),
            }],
            None if received.purpose == Purpose::Alert => vec![Self {
                sender: address_of(from),
                what: format!("asks you to call back{}", with(received.text())),
            }],
            None => received
                .parts
                .iter()
                .map(|part| {
                    Self::of_content(options, from, &Description::among(part.headers.iter()), &part.body)
                })
                .collect(),
        };
        for letter in letters.iter_mut().filter(|_| received.group.is_some()) {
            letter.sender += &format!(" in {}", address_of(received.group.as_ref()));
        }
        letters
    }
}
