//! `talkburst status`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail};
use serde_json::Value;

use super::say;
use crate::Config;
use crate::config::Certificates;

#[derive(clap::Args)]
pub struct Arguments {
    /// Take the address and the token from this configuration file.
    #[arg(long, short)]
    config: Option<PathBuf>,
    /// The admin address, with https:// before it for TLS [default: 127.0.0.1:8080].
    #[arg(long, value_name = "HOST:PORT")]
    admin: Option<String>,
    /// The admin token.
    #[arg(long, env = "TALKBURST_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// Print the summary as JSON.
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: Arguments) -> anyhow::Result<()> {
    let (admin, tls) = arguments
        .config
        .map(Config::from_file)
        .transpose()?
        .map(|config| (config.admin, config.tls))
        .unwrap_or_default();
    let address = arguments.admin.or(admin.listen).unwrap_or(super::serve::USUAL_ADMIN.into());
    anyhow::ensure!(!address.eq_ignore_ascii_case("off"), "the admin port is off; set listen under [admin]");
    let scheme = if address.starts_with("https://") || (admin.tls && !address.starts_with("http://")) {
        "https"
    } else {
        "http"
    };
    let address = address.trim_start_matches("http://").trim_start_matches("https://").trim_end_matches('/');
    let roots = ureq::tls::TlsConfig::builder().root_certs(Certificates::load(&tls)?.roots).build();
    let agent = ureq::Agent::config_builder()
        .proxy(None)
        .tls_config(roots)
        .timeout_global(Some(Duration::from_secs(10)))
        .build();
    let mut request = agent.new_agent().get(format!("{scheme}://{address}/api/v1/status"));
    if let Some(token) =
        arguments.token.or(admin.read_token).or(admin.token).or(admin.operators.into_values().next())
    {
        request = request.header("Authorization", format!("Bearer {token}"));
    }
    let text = match request.call() {
        Err(ureq::Error::StatusCode(401)) => {
            bail!("{address} needs its admin token: give --token or --config")
        }
        answer => {
            answer.with_context(|| format!("no server answers at {address}"))?.body_mut().read_to_string()?
        }
    };
    let status: Value = serde_json::from_str(&text).with_context(|| format!("{address} is not talkburst"))?;
    if arguments.json {
        say!("{status:#}");
    } else {
        print(&status);
    }
    anyhow::ensure!(status["ready"] == true, "the server is not ready: {}", plain(&status["trouble"]));
    Ok(())
}

fn plain(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), |text| text.replace(char::is_control, " "))
}

fn print(status: &Value) {
    let (field, list) =
        (|name: &str| plain(&status[name]), |name: &str| status[name].as_array().into_iter().flatten());
    say!("talkburst {} for {}, up {} s", field("version"), field("domain"), field("uptime_seconds"));
    say!("listening  {}", list("listeners").map(plain).collect::<Vec<_>>().join(" "));
    say!("users      {}, of whom {} are registered", field("users"), field("registered"));
    say!("groups     {}", field("groups"));
    say!("sessions   {}", field("sessions"));
    for node in list("nodes") {
        let plugins = node["plugins"].as_object().into_iter().flatten();
        let versions: Vec<_> =
            plugins.map(|(name, sha256)| format!("{} {:.12}", name.escape_debug(), plain(sha256))).collect();
        say!(
            "node       {}: {} sessions; {}",
            plain(&node["node"]),
            plain(&node["sessions"]),
            versions.join(", ")
        );
    }
    if status["history_error"].is_string() {
        say!("history    drops what is said, because {}", field("history_error"));
    }
    for (name, error) in status["table_errors"].as_object().into_iter().flatten() {
        say!("table      {} is not as in its file: {}", name.escape_debug(), plain(error));
    }
    for plugin in list("plugins") {
        let [name, state, mode, sha256, decisions, failures] =
            ["name", "state", "mode", "sha256", "decisions", "failures"].map(|name| plain(&plugin[name]));
        say!("plugin     {name} ({sha256:.12}): {state}, {mode}, {decisions} decisions, {failures} failures");
        if plugin["last_error"].is_string() {
            say!("           last error: {}", plain(&plugin["last_error"]));
        }
        if let Some(question) = plugin["failed_on"].get("question") {
            say!("           failed on:  {question:.2000}", question = question.to_string());
        }
        if plugin["skipped"].as_u64().is_some_and(|skipped| skipped > 0) {
            say!("           skipped:    {} questions, having fallen behind", plugin["skipped"]);
        }
    }
}
