//! `talkburst try`: a server with a few people and groups, and a link to each one's radio.

use std::io::IsTerminal;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::path::Path;

use anyhow::Context;
use nix::net::if_::InterfaceFlags;
use qrcode::render::unicode::Dense1x2;
use qrcode::{EcLevel, QrCode};
use rand::seq::IndexedRandom;

use super::serve::USUAL_ADMIN;
use super::{interruption, say};
use crate::config::{Group, GroupKind, User};
use crate::{Config, Server};

const DOMAIN: &str = "poc.example";
const USUAL_PORT: u16 = 8443;
const USUAL_SIP_PORT: u16 = 5060;
/// Each name, with what that person is there to show.
const PEOPLE: [(&str, &str); 4] =
    [("Ann", ""), ("Bob", ""), ("Cat", ""), ("Desk", ", the dispatcher, who gets emergencies")];

#[derive(clap::Args)]
pub struct Arguments {
    /// Serve the radio to the local network, with a certificate of our own making. An address picks the network.
    #[arg(long, value_name = "ADDRESS")]
    network: Option<Option<IpAddr>>,
    /// The radio's port. The default is 8443, or any if that is taken.
    #[arg(long)]
    port: Option<u16>,
}

fn address(name: &str) -> String {
    format!("sip:{}@{DOMAIN}", name.to_lowercase())
}

/// `port` if it is free, and otherwise 0 for any.
fn usual_or_any(host: IpAddr, port: u16) -> u16 {
    if TcpListener::bind((host, port)).is_ok() && UdpSocket::bind((host, port)).is_ok() { port } else { 0 }
}

/// The address that faces the default route, or else that of any interface.
fn own_address() -> anyhow::Result<IpAddr> {
    // Connecting a UDP socket sends nothing. The address is one for documentation (RFC 5737).
    let probe = UdpSocket::bind("0.0.0.0:0")
        .and_then(|probe| probe.connect("192.0.2.1:9").and_then(|()| probe.local_addr()));
    let is_usable = |flags: InterfaceFlags| {
        flags.contains(InterfaceFlags::IFF_UP) && !flags.contains(InterfaceFlags::IFF_LOOPBACK)
    };
    let interfaces = nix::ifaddrs::getifaddrs()?.filter(|interface| is_usable(interface.flags));
    let any = interfaces.filter_map(|interface| Some(interface.address?.as_sockaddr_in()?.ip().into()));
    probe
        .map(|own| own.ip())
        .into_iter()
        .chain(any)
        .next()
        .context("this machine is on no network; leave out --network")
}

fn certify(config: &mut Config, host: IpAddr, folder: &Path) -> anyhow::Result<()> {
    let made = rcgen::generate_simple_self_signed([host.to_string()])?;
    std::fs::write(config.tls.certificate.insert(folder.join("certificate.pem")), made.cert.pem())?;
    Ok(std::fs::write(config.tls.key.insert(folder.join("key.pem")), made.signing_key.serialize_pem())?)
}

fn crew(password: &str) -> Config {
    let mut config = Config::new(DOMAIN);
    let user = |(name, _): (&str, _)| User {
        name: Some(name.into()),
        accept_from: vec!["*".into()],
        ..User::new(&address(name)).with_password(password)
    };
    config.users = PEOPLE.map(user).into();
    let group = |name: &str, kind| Group {
        name: Some(name.into()),
        ..Group::new(&address(name), kind, PEOPLE.map(|(name, _)| address(name)))
    };
    let fleet = Group { dispatchers: vec![address("Desk")], ..group("Drivers", GroupKind::Prearranged) };
    config.groups = vec![group("Crew", GroupKind::Chat), group("Rescue", GroupKind::Prearranged), fleet];
    config.crisis.entity = Some(address("Desk"));
    config
}

/// Dark on light whatever the terminal's colours, since not every camera reads the opposite.
fn print_code(link: &str) -> anyhow::Result<()> {
    let drawn = QrCode::with_error_correction_level(link, EcLevel::L)?.render::<Dense1x2>().build();
    let (start, end) = if std::io::stdout().is_terminal() { ("\x1b[30;107m", "\x1b[0m") } else { ("", "") };
    drawn.lines().for_each(|line| say!("{start}{line}{end}"));
    Ok(())
}

pub async fn run(Arguments { network, port }: Arguments) -> anyhow::Result<()> {
    let (interrupted, folder, loopback) =
        (interruption()?, tempfile::tempdir()?, IpAddr::from(Ipv4Addr::LOCALHOST));
    let password: String = (0..8)
        .filter_map(|_| b"abcdefghjkmnpqrstuvwxyz23456789".choose(&mut rand::rng()))
        .map(|byte| char::from(*byte))
        .collect();
    let mut config = crew(&password);
    let host = match network {
        Some(Some(host)) if !host.is_unspecified() => host,
        Some(_) => own_address()?,
        None => loopback,
    };
    if network.is_some() {
        certify(&mut config, host, folder.path())?;
    }
    config.web.listen =
        Some(SocketAddr::new(host, port.unwrap_or_else(|| usual_or_any(host, USUAL_PORT))).to_string());
    let sip_port = usual_or_any(loopback, USUAL_SIP_PORT);
    config.sip.listen = ["udp", "tcp"].map(|transport| format!("{transport}://{loopback}:{sip_port}")).into();
    if cfg!(feature = "console") {
        config.admin.listen =
            Some(format!("{loopback}:{}", usual_or_any(loopback, USUAL_ADMIN.parse::<SocketAddr>()?.port())));
    }
    let plugins = config.plugins.dir.insert(folder.path().join("plugins")).clone();
    std::fs::create_dir(&plugins)?;
    let _ = rlimit::increase_nofile_limit(u64::MAX);
    let server = Server::start(config).await?;

    let mut links = Vec::new();
    for (name, part) in PEOPLE {
        let link = server.invite(&address(name)).await?;
        say!("{name}{part}:");
        print_code(&link)?;
        links.push(format!("  {name:<4}  {link}"));
    }
    say!(
        "Open two of these links, each in a tab or on a device of its own, and hold Talk. Each works once.\n"
    );
    links.iter().for_each(|line| say!("{line}"));
    say!(
        "\nOr sign in at {} as ann, bob, cat or desk. The password is {password}",
        server.radio_url().unwrap_or_default()
    );
    if network.is_some() {
        say!("The certificate is of our own making, so each browser warns once. Choose to go on.");
    } else {
        say!("Only this machine can open them. For phones, and for Firefox, run: talkburst try --network");
    }
    server.admin_address().iter().for_each(|console| say!("The console is at http://{console}"));
    say!("SIP is on {}, and plugins are read from {}", server.listeners().join(" "), plugins.display());
    say!("talkburst ready. Nothing is kept; Ctrl-C stops it.");
    interrupted.await;
    server.shutdown().await;
    Ok(())
}
