//! Authentication and rate limits: who may start something, and how much.
//!
//! A trusted peer needs no credentials. Anyone else proves an address by digest, and may then act only as that address.

mod backlog;
mod nonces;
mod throttle;
mod triage;

use std::borrow::Cow;
use std::net::IpAddr;

use subtle::ConstantTimeEq;
use talkburst_sip::digest::{Algorithm, Fields};
use talkburst_sip::{Method, NameAddr, Request, Response, quote};

pub(crate) use self::backlog::Precedence;
pub use self::backlog::{Backlog, Waiting};
use self::nonces::{Freshness, Nonces};
use self::throttle::Rates;
pub use self::throttle::{Failures, origin};
use self::triage::{Quotas, claims_urgency};
use crate::context::Context;
use crate::directory::{Address, Secret, User};
use crate::presence::Presences;
use crate::request::{Refusal, Warning, contact_claims, tags};

const OVERLOADED: &str = "The server is overloaded";
const TOO_MANY_REQUESTS: &str = "Too many requests from this address";
const ANOTHER_USERS: &str = "The credentials are another user's";

pub(crate) struct Gate {
    nonces: Nonces,
    rates: Rates<IpAddr>,
    quotas: Quotas,
    failures: Failures,
    /// The server is about to stop, and takes no new calls.
    pub draining: bool,
}

fn forbidden(cause: &str) -> Refusal {
    Refusal::Forbidden(Some(Warning::Plain(cause.to_owned())))
}

impl Gate {
    pub fn new(secret: &str) -> Self {
        Self {
            nonces: Nonces::new(secret),
            rates: Rates::default(),
            quotas: Quotas::default(),
            failures: Failures::default(),
            draining: false,
        }
    }

    /// Afterwards the request's P-Asserted-Identity can be trusted, whoever sent it.
    pub fn admit(
        &mut self,
        request: &mut Request,
        context: &Context,
        overloaded: bool,
    ) -> Result<(), Response> {
        let Some(source) = request.source.map(|source| source.remote.ip()) else { return Ok(()) };
        let is_trusted = context.trusts(request.source);
        let refuse =
            |refusal: Refusal, request: &Request| refusal.response(&context.config, &request.headers);
        // No other node can take a call to a group whose session is here.
        let may_be_hosted_here = || {
            let target = context.address_of(&request.uri);
            context.config.clustered && target.is_some_and(|target| context.directory.has_group(&target))
        };
        // Whoever may be urgent, and has yet to prove who it is, gets its challenge even now. Its next attempt goes first.
        let may_prove_urgency = overloaded && !is_trusted && claims_urgency(request, context);
        let unavailable = match request.method {
            _ if overloaded && !may_prove_urgency => Some(OVERLOADED),
            // A proxy that probes with OPTIONS then turns to another node.
            Method::Invite | Method::Options if self.draining && !may_be_hosted_here() => {
                Some("The server is stopping")
            }
            _ if is_trusted => return Ok(()),
            _ if !self.rates.allow(
                origin(source),
                context.config.requests_per_source,
                context.now.instant,
            ) =>
            {
                Some(TOO_MANY_REQUESTS)
            }
            _ => None,
        };
        if let Some(cause) = unavailable {
            return Err(refuse(Refusal::Overloaded(5, cause), request));
        }
        let claimed = claimed_address(request, context);
        let user = self.prove(request, source, claimed.as_ref(), context)?;
        if overloaded {
            return Err(refuse(Refusal::Overloaded(5, OVERLOADED), request));
        }
        authorize(request, &user, claimed.as_ref()).map_err(|refusal| refuse(refusal, request))?;
        let name = request.headers.address("From").and_then(|from| from.name);
        for unproven in ["Authorization", "Proxy-Authorization", "Referred-By"] {
            request.headers.remove(unproven);
        }
        request.headers.set("P-Asserted-Identity", NameAddr::new(name.as_deref(), user.uri()));
        Ok(())
    }

    /// A request in the call of `user` comes from a new host, which must prove that it is that user's.
    /// `user` is `None` if the call is not a served user's.
    pub fn admit_move(
        &mut self,
        request: &Request,
        user: Option<&Address>,
        context: &Context,
        presences: &Presences,
    ) -> Result<(), Response> {
        let source = request.source.filter(|_| !context.trusts(request.source));
        let Some(source) = source.map(|source| source.remote.ip()) else { return Ok(()) };
        let refuse = |refusal: Refusal| refusal.response(&context.config, &request.headers);
        let user = user.ok_or_else(|| refuse(Refusal::UnknownCall))?;
        if presences.bindings(user, context.now.unix).any(|binding| binding.flow.remote.ip() == source) {
            return Ok(());
        }
        if !self.rates.allow(origin(source), context.config.requests_per_source, context.now.instant) {
            return Err(refuse(Refusal::Overloaded(5, TOO_MANY_REQUESTS)));
        }
        if self.prove(request, source, Some(user), context)? != *user {
            return Err(refuse(forbidden(ANOTHER_USERS)));
        }
        Ok(())
    }

    /// The user whose credentials a request has, or else a challenge.
    fn prove(
        &mut self,
        request: &Request,
        source: IpAddr,
        claimed: Option<&Address>,
        context: &Context,
    ) -> Result<Address, Response> {
        self.authenticate(request, source, claimed, context).map_err(|denial| match denial {
            Denial::Challenge { stale } => self.challenge(source, claimed, stale, context),
            Denial::WrongPassword(_) => self.challenge(source, claimed, false, context),
            Denial::Wait(seconds) => forbidden("Too many failed attempts")
                .response(&context.config, &request.headers)
                .with("Retry-After", seconds),
        })
    }

    fn authenticate(
        &mut self,
        request: &Request,
        source: IpAddr,
        claimed: Option<&Address>,
        context: &Context,
    ) -> Result<Address, Denial> {
        let now = context.now;
        let checked = self.check_credentials(request, source, claimed, context);
        if let Err(Denial::WrongPassword(user)) = &checked
            && self.failures.note(source, user, now.instant)
        {
            tracing::warn!("repeated wrong passwords for {user} from {source}");
        }
        let Proof { user, nonce, count } = checked?;
        self.failures.forgive(source, &user);
        let is_unused = count.is_some_and(|count| self.nonces.spend(&nonce, count, now.unix));
        if is_unused { Ok(user) } else { Err(Denial::Challenge { stale: true }) }
    }

    fn check_credentials(
        &self,
        request: &Request,
        source: IpAddr,
        claimed: Option<&Address>,
        context: &Context,
    ) -> Result<Proof, Denial> {
        let (headers, realm, now) = (&request.headers, &context.config.domain, context.now);
        let mut offered =
            headers.all("Authorization").chain(headers.all("Proxy-Authorization")).filter_map(Fields::of);
        let fields = offered
            .find(|fields| fields.get("realm").is_some_and(|theirs| theirs == *realm))
            .ok_or(Denial::Challenge { stale: false })?;
        let field = |name| fields.get(name).ok_or(Denial::Challenge { stale: false });
        let (username, nonce) = (field("username")?, field("nonce")?);
        // Only someone who can hear our challenges has a nonce, so nobody can be locked out from a forged address.
        let freshness =
            self.nonces.check(&nonce, source, now.unix).ok_or(Denial::Challenge { stale: true })?;
        let address = address_for(&username, claimed, realm);
        self.failures
            .wait(source, &address, now.instant)
            .map_or(Ok(()), |seconds| Err(Denial::Wait(seconds)))?;

        let (user, response) = (context.directory.user(&address), field("response")?.to_ascii_lowercase());
        let algorithm =
            fields.algorithm().filter(|algorithm| context.config.digest_algorithms.contains(algorithm));
        let proves = |secret: &Secret| {
            let ha1 = algorithm.and_then(|algorithm| secret.ha1(algorithm, &username, realm));
            let expected = ha1.and_then(|ha1| fields.expected_response(&ha1, request.method.as_str()));
            expected.is_some_and(|expected| expected.as_bytes().ct_eq(response.as_bytes()).into())
        };
        if !user.is_some_and(|user| user.secrets.iter().any(proves)) {
            return Err(Denial::WrongPassword(address));
        }
        // The count is part of the digest only with qop. Without, a nonce is good once.
        let count = fields
            .get("qop")
            .and(fields.get("nc"))
            .map_or(Some(1), |count| u32::from_str_radix(&count, 16).ok());
        Ok(Proof {
            user: address,
            nonce: nonce.to_string(),
            count: count.filter(|_| freshness == Freshness::Fresh),
        })
    }

    fn challenge(
        &mut self,
        source: IpAddr,
        claimed: Option<&Address>,
        stale: bool,
        context: &Context,
    ) -> Response {
        let (nonce, realm) = (self.nonces.issue(source, context.now.unix), quote(&context.config.domain));
        let user = claimed.and_then(|claimed| context.directory.user(claimed));
        let all = &context.config.digest_algorithms;
        let usable: Vec<_> = all
            .iter()
            .copied()
            .filter(|algorithm| user.as_ref().is_none_or(|user| user.can_use(*algorithm)))
            .collect();
        let stale = if stale { ", stale=true" } else { "" };
        let offer = |response: Response, algorithm: &Algorithm| {
            response.with(
                "WWW-Authenticate",
                format_args!(
                    "Digest realm={realm}, nonce=\"{nonce}\", qop=\"auth\", algorithm={algorithm}{stale}"
                ),
            )
        };
        (if usable.is_empty() { all } else { &usable }).iter().fold(Response::new(401), offer)
    }
}

/// Credentials that are right.
struct Proof {
    user: Address,
    nonce: String,
    /// `None` if the nonce is stale.
    count: Option<u32>,
}

enum Denial {
    WrongPassword(Address),
    Challenge { stale: bool },
    Wait(u64),
}

/// Who the sender says it is; `None` if it hides that from From, as RFC 3323 has it.
fn claimed_address(request: &Request, context: &Context) -> Option<Address> {
    let name = if request.method == Method::Register { "To" } else { "From" };
    let uri = request
        .headers
        .address(name)
        .map(|claimed| claimed.uri)
        .filter(|uri| !uri.host().eq_ignore_ascii_case("anonymous.invalid"))?;
    context.address_of(&uri)
}

/// A user name is the user part of an address, or the address without its scheme.
fn address_for(username: &str, claimed: Option<&Address>, domain: &str) -> Address {
    let whole = || format!("sip:{username}").parse().ok().filter(|_| username.contains('@'));
    let own = claimed.filter(|claimed| claimed.user() == username).cloned();
    own.or_else(whole).unwrap_or_else(|| Address::from_parts(Some(username), domain, None))
}

fn authorize(request: &Request, user: &Address, claimed: Option<&Address>) -> Result<(), Refusal> {
    let hides = claimed.is_none() && request.method != Method::Register;
    if claimed != Some(user) && !hides {
        return Err(forbidden(ANOTHER_USERS));
    }
    if contact_claims(&request.headers, tags::FOCUS) {
        return Err(forbidden("Only a trusted peer may be a focus"));
    }
    Ok(())
}

impl Secret {
    fn ha1(&self, algorithm: Algorithm, username: &str, realm: &str) -> Option<Cow<'_, str>> {
        match self {
            Self::Password(password) => Some(algorithm.hash(&[username, realm, password]).into()),
            Self::Ha1(digest) => (Algorithm::of_digest(digest) == Some(algorithm)).then(|| digest.into()),
        }
    }
}

impl User {
    /// Whether this is the password that the user would prove by digest in `realm`.
    pub fn has_password(&self, password: &str, realm: &str) -> bool {
        let name = talkburst_sip::unescape(self.address.user());
        let whole = format!("{name}@{}", self.address.domain());
        let proves = |secret: &Secret, algorithm: Algorithm, username: &str| {
            let given = algorithm.hash(&[username, realm, password]);
            secret
                .ha1(algorithm, username, realm)
                .is_some_and(|own| own.as_bytes().ct_eq(given.as_bytes()).into())
        };
        self.secrets.iter().any(|secret| {
            [Algorithm::Md5, Algorithm::Sha256]
                .into_iter()
                .any(|algorithm| proves(secret, algorithm, &name) || proves(secret, algorithm, &whole))
        })
    }

    /// Many ordinary phones give up on a challenge that holds an algorithm they do not know.
    fn can_use(&self, algorithm: Algorithm) -> bool {
        (!self.plain_phone || algorithm == Algorithm::Md5)
            && self.secrets.iter().any(|secret| secret.ha1(algorithm, "", "").is_some())
    }
}
