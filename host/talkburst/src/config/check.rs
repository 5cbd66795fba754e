//! Checks that run while a value is read, so that an error can point at its line.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use talkburst_poc::offer::profile_named;
use talkburst_poc::{Address, Pattern, QoeProfile};
use talkburst_sip::digest::Algorithm;
use talkburst_sip::{Listener, Uri};

pub(super) fn parse_network(text: &str) -> Result<IpNet, String> {
    let text = text.trim();
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    network.map_err(|_| format!("{text:?} is not an IP address or a network such as 127.0.0.0/8"))
}

pub(super) fn parse_uri(text: &str) -> Result<Uri, String> {
    let uri = text.trim().parse().ok().filter(|uri| Address::of(uri).is_some());
    uri.ok_or_else(|| format!("{text:?} is not a SIP address such as sip:desk@poc.example"))
}

pub(super) fn parse_domain(text: &str) -> Result<String, String> {
    let uri = format!("sip:{}", text.trim()).parse::<Uri>().ok().filter(|uri| uri.host() == text.trim());
    uri.map(|_| text.trim().to_owned()).ok_or_else(|| format!("{text:?} is not a domain such as poc.example"))
}

/// Text that `$parse` accepts: as one value, an optional one, or each of a list.
macro_rules! checked_text {
    (one $visibility:vis $name:ident: $parse:expr) => {
        $visibility fn $name<'de, D: Deserializer<'de>>(input: D) -> Result<String, D::Error> {
            let text = String::deserialize(input)?;
            $parse(text.as_str()).map(|_| text.trim().to_owned()).map_err(D::Error::custom)
        }
    };
    (optional $name:ident: $parse:expr) => {
        pub(super) fn $name<'de, D: Deserializer<'de>>(input: D) -> Result<Option<String>, D::Error> {
            checked_text!(@item $parse);
            Ok(Option::<Item>::deserialize(input)?.map(|item| item.0))
        }
    };
    (each $name:ident: $parse:expr) => {
        pub(super) fn $name<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
            checked_text!(@item $parse);
            Ok(Vec::<Item>::deserialize(input)?.into_iter().map(|item| item.0).collect())
        }
    };
    (@item $parse:expr) => {
        #[derive(Deserialize)]
        struct Item(#[serde(deserialize_with = "item")] String);
        checked_text!(one item: $parse);
    };
}

checked_text!(one pub(super) domain: parse_domain);
checked_text!(one pub(super) address: str::parse::<Address>);
checked_text!(optional optional_uri: parse_uri);
checked_text!(each each_address: str::parse::<Address>);
checked_text!(each each_pattern: str::parse::<Pattern>);
checked_text!(each each_listener: str::parse::<Listener>);
checked_text!(each each_network: parse_network);
checked_text!(each each_algorithm: str::parse::<Algorithm>);

pub(super) fn dns_servers<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<SocketAddr>, D::Error> {
    let parse = |text: &String| {
        let address = text.parse().or_else(|_| text.parse().map(|ip| SocketAddr::new(ip, 53)));
        address
            .map_err(|_| D::Error::custom(format!("{text:?} is not an IP address, with or without a port")))
    };
    Vec::<String>::deserialize(input)?.iter().map(parse).collect()
}

pub(super) fn one_or_more<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "this must be text, or a list of texts")]
    enum Texts {
        One(String),
        More(Vec<String>),
    }
    Ok(match Texts::deserialize(input)? {
        Texts::One(text) => vec![text],
        Texts::More(texts) => texts,
    })
}

pub(super) fn profile<'de, D: Deserializer<'de>>(input: D) -> Result<QoeProfile, D::Error> {
    profile_named(&String::deserialize(input)?).map_err(D::Error::custom)
}

pub(super) fn optional_profile<'de, D: Deserializer<'de>>(input: D) -> Result<Option<QoeProfile>, D::Error> {
    Option::<String>::deserialize(input)?.as_deref().map(profile_named).transpose().map_err(D::Error::custom)
}

pub(super) fn wps<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u8>, D::Error> {
    let level = Option::<u8>::deserialize(input)?;
    if level > Some(4) {
        Err(D::Error::custom("a wps level runs from 0, the highest, to 4"))
    } else {
        Ok(level)
    }
}

/// A word from a fixed set, in any letter case.
pub(super) fn word<'de, D: Deserializer<'de>, T: Deserialize<'de>>(input: D) -> Result<T, D::Error> {
    T::deserialize(serde::de::value::StringDeserializer::new(
        String::deserialize(input)?.trim().to_lowercase(),
    ))
}

pub(super) fn optional_word<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    input: D,
) -> Result<Option<T>, D::Error> {
    Option::<String>::deserialize(input)?
        .map(|text| word(serde::de::value::StringDeserializer::new(text)))
        .transpose()
}

/// A table of text. Numbers, booleans and times may go without quotes.
pub(crate) fn text_table<'de, D: Deserializer<'de>>(input: D) -> Result<BTreeMap<String, String>, D::Error> {
    let as_text = |(key, value): (String, toml::Value)| match value {
        toml::Value::String(text) => Ok((key, text)),
        toml::Value::Array(_) | toml::Value::Table(_) => {
            Err(D::Error::custom(format!("{key} must be text, not a list or table")))
        }
        other => Ok((key, other.to_string())),
    };
    BTreeMap::<String, toml::Value>::deserialize(input)?.into_iter().map(as_text).collect()
}

pub(super) fn warnings<'de, D: Deserializer<'de>>(
    input: D,
) -> Result<BTreeMap<String, BTreeMap<u16, String>>, D::Error> {
    let numbered = |(number, text): (String, String)| {
        Ok((
            number
                .parse()
                .map_err(|_| D::Error::custom(format!("{number:?} is not a warning number such as 108")))?,
            text,
        ))
    };
    let languages = BTreeMap::<String, BTreeMap<String, String>>::deserialize(input)?.into_iter();
    languages
        .map(|(language, texts)| Ok((language, texts.into_iter().map(numbered).collect::<Result<_, _>>()?)))
        .collect()
}
