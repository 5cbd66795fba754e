//! Puts a call's questions to one generation of plugins.

use std::sync::Arc;

use sha2::{Digest, Sha256};
use talkburst_policy::wit::qoe_authorization::{Question, Stage, Verdict};
use talkburst_policy::wit::types::Invitation;
use talkburst_policy::{Ask, Chain, Facts, Plugins};
use talkburst_sip::{Endpoint, Headers, Request, Uri};

use crate::config::Config;
use crate::context::Context;
use crate::directory::{Address, Directory, QoeProfile};
use crate::offer::Qoe;
use crate::request::{Identity, Invite, Refusal, Warning, priority_of};

#[derive(Clone)]
pub(crate) struct Decider {
    chain: Arc<Chain>,
    facts: Arc<dyn Facts>,
}

struct CallFacts {
    request: Arc<Request>,
    group: Option<Address>,
    directory: Arc<Directory>,
    config: Arc<Config>,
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

/// How the Call-IDs end of the calls that we make because of this one.
pub fn call_family(call_id: &str) -> String {
    hex::encode(&Sha256::digest(call_id)[..6])
}

impl Decider {
    pub fn new(
        context: &Context,
        plugins: &Plugins,
        request: &Arc<Request>,
        group: Option<&Address>,
    ) -> Self {
        let (directory, config) = (context.directory.clone(), context.config.clone());
        let facts = CallFacts { request: request.clone(), group: group.cloned(), directory, config };
        Self { chain: plugins.chain(), facts: Arc::new(facts) }
    }

    /// A Call-ID for a call that this one causes. Its end ties the two together, and gives nothing away.
    pub fn new_call_id(&self, sip: &mut Endpoint) -> String {
        sip.token() + "-" + &call_family(self.facts.call_id())
    }

    pub fn ask<Q: Ask>(&self, context: &Context, question: Q) -> Result<Q::Verdict, Refusal> {
        self.chain
            .decide(question, &self.facts, context.now.unix.as_secs())
            .map_err(|_| Refusal::not_allowed("a policy failure"))
    }

    /// Asks `media-limits`, and takes out of `invite` what may not go on.
    pub fn limit_content(
        &self,
        context: &Context,
        invite: &mut Invite,
        user_takes_media: Option<bool>,
    ) -> Result<(), Refusal> {
        match invite.content.question(|| invite.invitation(), user_takes_media) {
            Some(question) => invite.content.limit(self.ask(context, question)?),
            None => Ok(()),
        }
    }

    /// 5.8: the profile that `user` is granted.
    pub fn authorize_qoe(
        &self,
        context: &Context,
        invitation: Invitation,
        stage: Stage,
        user: &Address,
        asked: Qoe,
    ) -> Result<QoeProfile, Refusal> {
        let served = context.directory.user(user);
        let question = Question {
            invitation,
            stage,
            user: user.as_str().into(),
            requested: asked.profile,
            mandatory: asked.mandatory,
            subscribed: served.as_ref().map(|user| user.qoe),
            subscribed_wps: served.and_then(|user| user.wps),
        };
        match self.ask(context, question)? {
            Verdict::Grant(profile) => Ok(profile),
            Verdict::Refuse => Err(Refusal::Forbidden(Some(Warning::Qoe))),
        }
    }
}

/// 5.8.2: the `wps` level of a request that carries no offer, if it has one that `sender` is granted.
pub(crate) fn authorize_priority(
    context: &Context,
    plugins: &Plugins,
    request: &Arc<Request>,
    sender: &Address,
) -> Result<Option<u8>, Refusal> {
    let Some(wps) = priority_of(&request.headers)? else { return Ok(None) };
    let qoe = QoeProfile::GovernmentUse;
    let caller = Identity::plain(sender.clone()).party(false);
    let invitation = Invitation { caller, target: sender.to_string(), crisis: false, qoe, wps: Some(wps) };
    let granted = Decider::new(context, plugins, request, None).authorize_qoe(
        context,
        invitation,
        Stage::Priority,
        sender,
        Qoe::of(qoe),
    )?;
    Ok((granted == qoe).then_some(wps))
}

/// The Resource-Priority to pass on from a request within a call: none, unless it is authorised.
pub(crate) fn carried_priority(
    context: &Context,
    plugins: &Plugins,
    request: &Arc<Request>,
    sender: Option<&Address>,
) -> Headers {
    let mut headers = Headers::default();
    if sender
        .is_none_or(|sender| matches!(authorize_priority(context, plugins, request, sender), Ok(Some(_))))
    {
        headers.copy(&request.headers, &["Resource-Priority"]);
    }
    headers
}
