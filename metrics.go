package upstreamauth

import (
	"sync"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/upstream-auth/caddy-upstream-auth/credential"
	"github.com/upstream-auth/caddy-upstream-auth/internal/status"
)

// Counts are kept beside each credential and turned into metrics at a scrape:
// a request costs one atomic add, and a credential a few hundred bytes.

func newDesc(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("caddy_upstream_auth_"+name, help, append([]string{"credential"}, labels...), nil)
}

var (
	fetchesDesc  = newDesc("fetches_total", "Fetches, by result.", "result")
	durationDesc = newDesc("fetch_duration_seconds", "How long fetches took.")
	expiryDesc   = newDesc("expiry_timestamp_seconds", "When the held credential expires. Absent if none is held, or it does not expire.")
	stateDesc    = newDesc("state", "1 for the state that the credential is in, 0 for the others.", "state")
	storageDesc  = newDesc("storage_failing", "1 if the credential's last use of the storage failed.")
	requestsDesc = newDesc("requests_total", "Requests, by outcome.", "outcome")
	replaysDesc  = newDesc("replays_total", "What came of rejections, by result.", "result")

	states          = []status.State{status.Empty, status.Fresh, status.Due, status.Stale, status.Failed, status.LoginRequired}
	durationBuckets = [...]float64{0.01, 0.05, 0.25, 1, 2.5, 10, 30}
)

type replayResult int

const (
	replayAccepted replayResult = iota
	replayRejected
	replayFailed
	replaySkipped
	replayResults
)

var replayResultNames = [replayResults]string{"accepted", "rejected", "failed", "skipped"}

type requestMetrics struct {
	requests [outcomes]atomic.Uint64
	replays  [replayResults]atomic.Uint64
}

type fetchMetrics struct {
	mu                 sync.Mutex
	succeeded, adopted uint64
	failed             [credential.Refused + 1]uint64
	buckets            [len(durationBuckets)]uint64
	count              uint64
	seconds            float64
}

func (m *fetchMetrics) observe(f *fetchReport) {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case f.err != nil:
		m.failed[f.err.Kind]++
	case f.adopted:
		m.adopted++
	default:
		m.succeeded++
	}
	m.count++
	m.seconds += f.took.Seconds()
	for i, bound := range durationBuckets {
		if f.took.Seconds() <= bound {
			m.buckets[i]++
		}
	}
}

func (m *fetchMetrics) collect(name string) []prometheus.Metric {
	m.mu.Lock()
	defer m.mu.Unlock()
	buckets := make(map[float64]uint64)
	for i, bound := range durationBuckets {
		buckets[bound] = m.buckets[i]
	}
	metrics := []prometheus.Metric{
		prometheus.MustNewConstHistogram(durationDesc, m.count, m.seconds, buckets, name),
		counter(fetchesDesc, m.succeeded, name, "success"),
		counter(fetchesDesc, m.adopted, name, "adopted"),
	}
	for kind, n := range m.failed {
		metrics = append(metrics, counter(fetchesDesc, n, name, credential.Kind(kind).String()))
	}
	return metrics
}

type collector struct{ app *App }

func (collector) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{fetchesDesc, durationDesc, expiryDesc, stateDesc, storageDesc, requestsDesc, replaysDesc} {
		out <- desc
	}
}

func (c collector) Collect(out chan<- prometheus.Metric) {
	select {
	case <-c.app.started:
	default:
		return // the admin endpoint is up while routes are still provisioned
	}
	for _, e := range c.app.all() {
		for _, metric := range e.metrics.collect(e.name) {
			out <- metric
		}
		for i, outcome := range outcomeNames {
			out <- counter(requestsDesc, e.counts.requests[i].Load(), e.name, outcome)
		}
		for i, result := range replayResultNames {
			out <- counter(replaysDesc, e.counts.replays[i].Load(), e.name, result)
		}
		s := e.status()
		for _, state := range states {
			out <- indicator(stateDesc, state == s.State, e.name, string(state))
		}
		out <- indicator(storageDesc, s.StorageError != nil, e.name)
		if s.ExpiresAt != nil {
			out <- prometheus.MustNewConstMetric(expiryDesc, prometheus.GaugeValue, float64(s.ExpiresAt.Unix()), e.name)
		}
	}
}

func counter(desc *prometheus.Desc, n uint64, labels ...string) prometheus.Metric {
	return prometheus.MustNewConstMetric(desc, prometheus.CounterValue, float64(n), labels...)
}

func indicator(desc *prometheus.Desc, on bool, labels ...string) prometheus.Metric {
	var value float64
	if on {
		value = 1
	}
	return prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
}
