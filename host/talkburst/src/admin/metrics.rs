//! `/metrics`, in the OpenMetrics text format, or in Prometheus's older one for those who ask for that.

use std::sync::atomic::AtomicU64;

use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use talkburst_policy::{HookCounts, PluginState, PluginStatus};

use super::status::counts;
use super::{Answer, Api, Problem};

/// What is counted as it happens. The rest is read for each scrape.
pub(super) struct Metrics {
    pub calls: Family<[(&'static str, &'static str); 1], Counter>,
    pub setup_time: Histogram,
    pub grant_time: Histogram,
    pub packets_received: Counter,
    pub packets_sent: Counter,
    pub packets_dropped: Family<[(&'static str, &'static str); 1], Counter>,
    pub shed: Counter,
}

impl Default for Metrics {
    fn default() -> Self {
        Self {
            calls: Family::default(),
            setup_time: Histogram::new(exponential_buckets(0.000_25, 2.0, 18)),
            grant_time: Histogram::new(exponential_buckets(0.000_005, 2.0, 14)),
            packets_received: Counter::default(),
            packets_sent: Counter::default(),
            packets_dropped: Family::default(),
            shed: Counter::default(),
        }
    }
}

pub(super) async fn scrape(
    State(Api { server, monitor, .. }): State<Api>,
    headers: HeaderMap,
) -> Answer<Response> {
    let (mut registry, metrics, counts) =
        (Registry::with_prefix("talkburst"), &monitor.metrics, counts(&server).await?);
    registry.register("calls", "Calls that got their final response", metrics.calls.clone());
    registry.register("call_setup_seconds", "From an INVITE to its 200", metrics.setup_time.clone());
    registry.register(
        "floor_grant_seconds",
        "From waking for a floor message to sending Granted",
        metrics.grant_time.clone(),
    );
    registry.register(
        "media_packets_received",
        "RTP, RTCP and TBCP packets read",
        metrics.packets_received.clone(),
    );
    registry.register("media_packets_sent", "RTP, RTCP and TBCP packets sent", metrics.packets_sent.clone());
    registry.register(
        "media_packets_dropped",
        "Packets of participants that were thrown away",
        metrics.packets_dropped.clone(),
    );
    registry.register("requests_shed", "Requests that waited too long under overload", metrics.shed.clone());
    registry.register(
        "sessions",
        "Sessions controlled here, and calls relayed",
        ConstGauge::new(counts.sessions as i64),
    );
    registry.register("registered_users", "Users with a contact", ConstGauge::new(counts.registered as i64));
    registry.register(
        "decisions_waiting",
        "Questions that wait for a slow plugin",
        ConstGauge::new(counts.waiting_decisions as i64),
    );
    let dropped = server.decision_log.as_ref().map_or(0, |log| log.dropped());
    registry.register(
        "decision_log_dropped",
        "Decisions that the log had no time for",
        ConstCounter::new(dropped),
    );
    registry.register(
        "history_dropped",
        "Bursts and messages that the history could not keep",
        ConstCounter::new(server.history.losses().0),
    );
    add_plugins(&mut registry, &server.plugins.status());

    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry)
        .map_err(|error| Problem(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?;
    let accepted = headers.get(header::ACCEPT).and_then(|value| value.to_str().ok()).unwrap_or_default();
    if accepted.contains("text/plain") && !accepted.contains("openmetrics") {
        return Ok((
            [(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")],
            in_older_format(&text),
        )
            .into_response());
    }
    Ok(([(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text)
        .into_response())
}

/// Prometheus's own format differs in that a counter's HELP and TYPE have the name of its samples.
fn in_older_format(text: &str) -> String {
    let counters = text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.strip_suffix(" counter"));
    counters.fold(text.replace("# EOF\n", ""), |text, name| {
        text.replace(&format!("# HELP {name} "), &format!("# HELP {name}_total "))
            .replace(&format!("# TYPE {name} "), &format!("# TYPE {name}_total "))
    })
}

fn add_plugins(registry: &mut Registry, plugins: &[PluginStatus]) {
    // The encoder escapes nothing, and a file that did not load may have any name.
    let label = |plugin: &PluginStatus| {
        ("plugin", plugin.name.replace(|c: char| c.is_control() || "\"\\".contains(c), "_"))
    };
    let mut by_hook = |name: &str, help: &str, value: fn(&HookCounts) -> f64| {
        let family = Family::<[(&str, String); 2], Counter<f64, AtomicU64>>::default();
        for plugin in plugins {
            for (hook, counts) in &plugin.hooks {
                family
                    .get_or_create(&[label(plugin), ("hook", hook.name().to_owned())])
                    .inc_by(value(counts));
            }
        }
        registry.register(name, help, family);
    };
    by_hook("plugin_decisions", "Questions put to a plugin", |counts| counts.asked as f64);
    by_hook("plugin_failures", "Traps, spent budgets, overlong waits and verdicts out of bounds", |counts| {
        counts.failures as f64
    });
    by_hook("plugin_disagreements", "Shadow verdicts that differed", |counts| counts.disagreements as f64);
    by_hook("plugin_skipped", "Questions that a shadow had fallen too far behind for", |counts| {
        counts.skipped as f64
    });
    by_hook("plugin_seconds", "Time spent in a plugin", |counts| counts.time.as_secs_f64());
    let serving = Family::<[(&str, String); 1], Gauge>::default();
    for plugin in plugins {
        serving.get_or_create(&[label(plugin)]).set((plugin.state == PluginState::Serving).into());
    }
    registry.register("plugin_serving", "1 while a plugin's newest version is in service", serving);
}
