//! Session identities and types (E.5).

use std::fmt;
use std::str::FromStr;

use talkburst_sip::{Endpoint, Uri};

use crate::context::Context;

const PREFIX: &str = "session-";

/// The user part of a PoC Session Identity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SessionId(u64);

impl SessionId {
    pub(crate) fn new(sip: &mut Endpoint) -> Self {
        Self(u64::from_str_radix(&sip.token(), 16).unwrap_or_default())
    }

    pub(crate) fn named_by(context: &Context, uri: &Uri) -> Option<Self> {
        uri.user()?.parse().ok().filter(|_| {
            context.address_of(uri).is_some_and(|address| address.domain() == context.config.domain)
        })
    }
}

impl fmt::Display for SessionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{PREFIX}{:016x}", self.0)
    }
}

impl FromStr for SessionId {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        text.strip_prefix(PREFIX).and_then(|hex| u64::from_str_radix(hex, 16).ok()).map(Self).ok_or(())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SessionKind {
    OneToOne,
    AdHoc,
    Prearranged,
    Chat,
    Dispatch,
    DispatchSubgroup,
}

impl SessionKind {
    pub const ALL: [Self; 6] =
        [Self::OneToOne, Self::AdHoc, Self::Prearranged, Self::Chat, Self::Dispatch, Self::DispatchSubgroup];

    /// The value of the `session` URI parameter.
    pub fn name(self) -> &'static str {
        ["1-1", "adhoc", "prearranged", "chat", "dispatch", "dispatch-subgroup"][self as usize]
    }

    /// The value of the `dispatch` URI parameter.
    fn dispatch_name(self) -> Option<&'static str> {
        match self {
            Self::Dispatch => Some("entire-group"),
            Self::DispatchSubgroup => Some("sub-group"),
            _ => None,
        }
    }

    pub(crate) fn named_in(uri: &Uri) -> Option<Self> {
        let by = |param, name: fn(Self) -> Option<&'static str>| {
            let value = talkburst_sip::unescape(&uri.params().get(param)?).into_owned();
            Self::ALL
                .into_iter()
                .find(|kind| name(*kind).is_some_and(|name| name.eq_ignore_ascii_case(&value)))
        };
        by("dispatch", Self::dispatch_name).or_else(|| by("session", |kind| Some(kind.name())))
    }

    /// Adds the type to a URI. A dispatch session gets both spellings.
    pub(crate) fn mark(self, uri: &Uri) -> Uri {
        let uri = uri.with_param(&format!("session={}", self.name()));
        self.dispatch_name().map_or(uri.clone(), |name| uri.with_param(&format!("dispatch={name}")))
    }

    pub(crate) fn has_group(self) -> bool {
        !matches!(self, Self::OneToOne | Self::AdHoc)
    }

    /// Whether its group's members are invited to it.
    pub(crate) fn is_for_all_members(self) -> bool {
        matches!(self, Self::Prearranged | Self::Dispatch)
    }

    pub(crate) fn is_dispatch(self) -> bool {
        self.dispatch_name().is_some()
    }

    /// The session type in a TBCP Connect.
    pub(crate) fn tbcp_code(self) -> u8 {
        match self {
            Self::OneToOne => 1,
            Self::AdHoc => 2,
            Self::Prearranged | Self::Dispatch | Self::DispatchSubgroup => 3,
            Self::Chat => 4,
        }
    }
}
