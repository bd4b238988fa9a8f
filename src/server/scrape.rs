//! The metrics, as Prometheus reads them. Every label value is the name of a set or of a configured source,
//! or comes from a fixed list. The encoder escapes it.
//!
//! What is known of the sets is read at scrape time, so a deleted set leaves no series behind.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use super::metrics::{BOUNDS, bound};
use super::stats::{Stats, all_stats, store_stats};
use super::{Caller, Service};
use crate::edits::Action;
use crate::feeds::TrackedStats;
use crate::set::Method;
use crate::sys::resident_bytes;

/// The metrics of the server, and of the sets that `caller` may read, in the OpenMetrics format.
pub(crate) fn metrics_text(service: Arc<Service>, caller: Caller) -> String {
    let mut registry = Registry::default();
    registry.register_collector(Box::new(Scrape(service, caller)));
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry).expect("a string takes any write");
    text
}

/// Turns [`metrics_text`] into Prometheus's own text format, which has the same samples. That format has
/// no end mark, and describes a counter under the name of its samples.
pub(crate) fn as_prometheus_text(open_metrics: &str) -> String {
    let counters: Vec<_> = open_metrics
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE ")?.strip_suffix(" counter"))
        .collect();
    let convert = |line: &str| match line.splitn(4, ' ').collect::<Vec<_>>()[..] {
        ["#", "EOF"] => String::new(),
        ["#", field, name, rest] if counters.contains(&name) => format!("# {field} {name}_total {rest}\n"),
        _ => format!("{line}\n"),
    };
    open_metrics.lines().map(convert).collect()
}

struct Scrape(Arc<Service>, Caller);

impl fmt::Debug for Scrape {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Scrape")
    }
}

type Labels<'a> = Vec<(&'static str, &'a str)>;

fn family<'a, M: EncodeMetric>(
    encoder: &mut DescriptorEncoder<'_>,
    name: &str,
    help: &str,
    series: impl IntoIterator<Item = (Labels<'a>, M)>,
) -> fmt::Result {
    let mut series = series.into_iter().peekable();
    let Some((_, first)) = series.peek() else { return Ok(()) };
    let mut encoder = encoder.encode_descriptor(name, help, None, first.metric_type())?;
    series.try_for_each(|(labels, metric)| metric.encode(encoder.encode_family(&labels)?))
}

/// The series of each configured source of the sets that track their sources.
fn encode_sources(encoder: &mut DescriptorEncoder<'_>, sets: &[Stats]) -> fmt::Result {
    type Gauge = (&'static str, &'static str, fn(Option<u64>, &TrackedStats) -> Option<u64>);
    const GAUGES: [Gauge; 5] = [
        ("memberd_source_entries", "Entries that the source gave.", |entries, _| entries),
        ("memberd_source_unique_entries", "Live entries that no other source has.", |_, source| {
            source.unique
        }),
        ("memberd_source_changed_timestamp_seconds", "When the source last changed.", |_, source| {
            Some(source.changed?.0)
        }),
        (
            "memberd_source_read_timestamp_seconds",
            "The source's last good read that the log has.",
            |_, source| Some(source.last_read?.0),
        ),
        (
            "memberd_source_kept",
            "1 if the source has failed, and its earlier entries are served.",
            |_, source| Some(source.kept.into()),
        ),
    ];
    GAUGES.iter().try_for_each(|(metric, help, value)| {
        let sources = sets.iter().flat_map(|set| set.feed.tracked().map(|source| (set.set.as_str(), source)));
        let series = sources.filter_map(|(set, (name, entries, source))| {
            Some((vec![("set", set), ("source", name)], ConstGauge::new(value(entries, source)? as f64)))
        });
        family(encoder, metric, help, series)
    })
}

impl Collector for Scrape {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        self.encode_sets(&mut encoder)?;
        self.encode_server(&mut encoder)?;
        self.encode_latency(&mut encoder)
    }
}

impl Scrape {
    fn encode_sets(&self, encoder: &mut DescriptorEncoder<'_>) -> fmt::Result {
        const RESULTS: [(Method, bool, &str, &str); 4] = [
            (Method::Exact, true, "contains", "yes"),
            (Method::Exact, false, "contains", "no"),
            (Method::Bloom, true, "bloom", "maybe"),
            (Method::Bloom, false, "bloom", "no"),
        ];
        type Gauge = (&'static str, &'static str, fn(&Stats) -> Option<u64>);
        const GAUGES: [Gauge; 11] = [
            ("memberd_set_loaded", "1 if the set has a live version.", |set| Some(set.live.is_some().into())),
            ("memberd_set_keys", "Keys in the live version.", |set| {
                Some(set.live.as_ref()?.description.keys)
            }),
            ("memberd_set_bytes", "Bytes of the live table, filter and sample.", |set| {
                set.live.as_ref().map(|live| {
                    live.description.table_bytes
                        + live.description.filter_bytes
                        + live.description.sample_bytes
                })
            }),
            ("memberd_set_added_keys", "Edits held that add a key.", |set| {
                Some(set.live.as_ref()?.edits.added)
            }),
            ("memberd_set_removed_keys", "Edits held that remove a key.", |set| {
                Some(set.live.as_ref()?.edits.removed)
            }),
            ("memberd_set_edit_bytes", "Memory of the edits held.", |set| {
                Some(set.live.as_ref()?.edits.bytes)
            }),
            ("memberd_set_generation", "The generation that made the version live.", |set| {
                Some(set.live.as_ref()?.generation.0)
            }),
            ("memberd_set_age_seconds", "Time since the live version was published.", |set| {
                Some(set.live.as_ref()?.age_seconds)
            }),
            ("memberd_set_stale", "1 if the store may name a newer version.", |set| Some(set.stale.into())),
            ("memberd_set_held", "1 while a rollback holds the list.", |set| {
                Some(set.held_until.is_some().into())
            }),
            ("memberd_source_failing", "1 if the source last failed or was refused.", |set| {
                Some(set.feed.source.as_ref()?.error.is_some().into())
            }),
        ];
        let sets = all_stats(&self.0.feeds, &self.1);
        let lookups = sets.iter().flat_map(|set| {
            RESULTS.map(|(method, answer, route, result)| {
                (
                    vec![("set", set.set.as_str()), ("route", route), ("result", result)],
                    ConstCounter::new(set.usage.lookups(method, answer)),
                )
            })
        });
        family(encoder, "memberd_lookups", "Keys looked up.", lookups)?;
        let rebuilds = sets.iter().flat_map(|set| {
            set.feed.rebuilds.map(|(outcome, count)| {
                (vec![("set", set.set.as_str()), ("outcome", outcome)], ConstCounter::new(count))
            })
        });
        family(encoder, "memberd_rebuilds", "Rebuilds and rollbacks on this replica.", rebuilds)?;
        let edits = sets.iter().flat_map(|set| {
            [Action::Add, Action::Remove, Action::Forget].map(|action| {
                (
                    vec![("set", set.set.as_str()), ("action", action.name())],
                    ConstCounter::new(set.usage.edits(action)),
                )
            })
        });
        family(encoder, "memberd_edits", "Edits of single entries that this replica has committed.", edits)?;
        encode_sources(encoder, &sets)?;
        GAUGES.iter().try_for_each(|(name, help, value)| {
            family(
                encoder,
                name,
                help,
                sets.iter().filter_map(|set| {
                    Some((vec![("set", set.set.as_str())], ConstGauge::new(value(set)? as f64)))
                }),
            )
        })
    }

    fn encode_server(&self, encoder: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let Service { replica, metrics, in_flight, work, .. } = &*self.0;
        let (store, whole) = (store_stats(replica), |value: u64| value as f64);
        let gauges = [
            ("memberd_ready", "1 if /readyz answers 200.", Some(whole(self.0.is_ready().into()))),
            ("memberd_connections", "Open connections.", Some(whole(metrics.connections()))),
            (
                "memberd_certificate_failing",
                "1 if the certificate's files are not usable, so that an earlier one is served.",
                Some(whole(metrics.certificate_failing.load(Relaxed).into())),
            ),
            (
                "memberd_token_file_failing",
                "1 if a token file is not usable, so that its earlier token stays valid.",
                Some(whole(metrics.token_file_failing.load(Relaxed).into())),
            ),
            (
                "memberd_config_failing",
                "1 if the last SIGHUP found the config file not valid, so that the earlier one holds.",
                Some(whole(metrics.config_failing.load(Relaxed).into())),
            ),
            (
                "memberd_in_flight_bytes",
                "Batch bytes being received or answered, with the work on them.",
                Some(whole(in_flight.used() + work.used())),
            ),
            (
                "memberd_memory_reserved_bytes",
                "Memory counted against the limit.",
                Some(whole(replica.memory().used())),
            ),
            ("memberd_memory_limit_bytes", "The value of --max-memory.", replica.memory().limit().map(whole)),
            (
                "memberd_store_generation",
                "The newest log entry seen.",
                store.as_ref().map(|store| whole(store.generation.0)),
            ),
            (
                "memberd_store_staleness_seconds",
                "Time since the store last answered.",
                store.map(|store| store.seconds_since_contact),
            ),
            ("process_resident_memory_bytes", "Resident memory.", resident_bytes().map(whole)),
        ];
        for (name, help, value) in gauges {
            if let Some(value) = value {
                ConstGauge::new(value).encode(encoder.encode_descriptor(
                    name,
                    help,
                    None,
                    MetricType::Gauge,
                )?)?;
            }
        }
        let cut = encoder.encode_descriptor(
            "memberd_connections_cut",
            "Connections closed for stalling, or to make room.",
            None,
            MetricType::Counter,
        )?;
        ConstCounter::new(metrics.connections_cut.load(Relaxed)).encode(cut)?;
        if let Some(lost) = self.0.audit_log().map(|log| ConstCounter::new(log.lost_lines())) {
            let help = "Lines that could not be written to the audit log.";
            lost.encode(encoder.encode_descriptor(
                "memberd_audit_lines_lost",
                help,
                None,
                MetricType::Counter,
            )?)?;
        }
        let errors = metrics
            .errors
            .iter()
            .map(|(&code, count)| (vec![("code", code.name())], ConstCounter::new(count.load(Relaxed))));
        family(encoder, "memberd_errors", "Error replies.", errors)
    }

    fn encode_latency(&self, encoder: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let help = "Time from a request's headers to its reply.";
        let mut encoder = encoder.encode_descriptor(
            "memberd_request_duration_seconds",
            help,
            None,
            MetricType::Histogram,
        )?;
        for (kind, latency) in ["lookup", "batch", "other", "edit"].into_iter().zip(&self.0.metrics.latency) {
            let bounds = (0..BOUNDS).map(|index| bound(index) as f64 / 1e9).chain([f64::INFINITY]);
            let buckets: Vec<(f64, u64)> =
                bounds.zip(latency.buckets.iter().map(|count| count.load(Relaxed))).collect();
            let (sum, count) = (
                latency.nanoseconds.load(Relaxed) as f64 / 1e9,
                buckets.iter().map(|&(_, count)| count).sum(),
            );
            encoder
                .encode_family(&[("kind", kind)])?
                .encode_histogram::<Labels<'_>>(sum, count, &buckets, None)?;
        }
        Ok(())
    }
}
