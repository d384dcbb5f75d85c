package browsertest

import (
	"bytes"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"
	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
)

func TestPrometheusReadsTheMetrics(t *testing.T) {
	s := newSite(t)
	const odd = "a \"b\" \\n\n{é}"
	_, err := s.statement.Start(t.Context(), s.engine, order{}, durable.OnQueue(durable.NewQueue(odd)))
	require.NoError(t, err)
	s.importPhotos(t, "import", 1, 2)

	status, header, body := fetch(t, newRequest(t, "GET", s.url+"metrics", ""))
	require.Equal(t, 200, status)
	assert.Equal(t, expfmt.TypeTextPlain, expfmt.ResponseFormat(header).FormatType())
	problems, err := promlint.New(bytes.NewReader(body)).Lint()
	require.NoError(t, err)
	assert.Empty(t, problems)

	parser := expfmt.NewTextParser(model.LegacyValidation)
	families, err := parser.TextToMetricFamilies(bytes.NewReader(body))
	require.NoError(t, err)
	samples := map[string]float64{}
	for name, family := range families {
		for _, metric := range family.GetMetric() {
			key := []string{name}
			for _, label := range metric.GetLabel() {
				key = append(key, label.GetValue())
			}
			require.NotContains(t, samples, strings.Join(key, "|"), "a series is given twice")
			samples[strings.Join(key, "|")] = metric.GetGauge().GetValue()
		}
	}
	for key, want := range map[string]float64{
		"durable_runs|checkout|payments|completed": 55, "durable_runs|checkout|payments|failed": 3, "durable_runs|checkout|payments|blocked": 0,
		"durable_runs|reindex||blocked": 1, "durable_runs|statement|" + odd + "|pending": 1,
		"durable_queue_depth|emails": 3, "durable_queue_depth|payments": 0, "durable_queue_depth|" + odd: 1,
		"durable_queue_running|": 1, "durable_queue_paused|emails": 1, "durable_queue_paused|payments": 0,
		"durable_queue_oldest_due_age_seconds|payments": 0,
	} {
		require.Contains(t, samples, key)
		assert.Equal(t, want, samples[key], key)
	}
	assert.InDelta(t, time.Since(s.run(t, "statement-501").Due).Seconds(), samples["durable_queue_oldest_due_age_seconds|emails"], 120)
	assert.InDelta(t, time.Now().Add(-30*time.Hour).Unix(), samples["durable_schedule_next_tick_timestamp_seconds|hourly-digest|statement"], 2*3600)
}
