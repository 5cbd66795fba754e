//! What plugins may look up about a call.

use std::sync::Arc;

use talkburst_policy::Facts;
use talkburst_sip::{Request, Uri};

use crate::config::Config;
use crate::directory::{Address, Directory};

pub(super) struct CallFacts {
    pub request: Arc<Request>,
    pub group: Option<Address>,
    pub directory: Arc<Directory>,
    pub config: Arc<Config>,
}

impl Facts for CallFacts {
    fn call_id(&self) -> &str {
        self.request.headers.call_id()
    }

    fn header(&self, name: &str) -> Vec<String> {
        self.request.headers.all(name).map(str::to_owned).collect()
    }

    fn attribute(&self, address: &str, key: &str) -> Option<String> {
        self.directory.attribute(address, key)
    }

    fn group(&self) -> Option<&str> {
        self.group.as_ref().map(Address::as_str)
    }

    fn can_reach(&self, address: &str) -> bool {
        let Ok(uri) = address.parse::<Uri>() else { return false };
        let Some(canonical) = Address::of(&uri) else { return false };
        let of_group =
            self.group.as_ref().and_then(|group| self.directory.group(group)?.crisis_entity.clone());
        let mut configured =
            self.config.box_address.iter().chain(&self.config.crisis_entity).chain(&of_group);
        self.directory.has_user(&canonical)
            || configured.any(|known| *known == uri)
            || uri
                .socket_address()
                .map_or(self.config.next_hop.is_some(), |host| self.config.trusts(host.ip()))
    }
}
