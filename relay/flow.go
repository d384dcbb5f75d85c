package relay

import (
	"context"
	"strconv"
	"strings"
	"time"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/httpwire"
)

const maxLimit = 1_000_000

// flowControl is the limits that the messages with one key share. Without any, the key
// keeps those that it has.
type flowControl struct {
	Key         string        `json:"key"`
	Parallelism int           `json:"parallelism,omitempty"`
	Rate        int           `json:"rate,omitempty"`
	Period      time.Duration `json:"period,omitempty"`
}

// parse reads an Upstash-Flow-Control-Value.
func (f *flowControl) parse(value string) bool {
	period := time.Second
	for part := range strings.SplitSeq(value, ",") {
		name, text, _ := strings.Cut(part, "=")
		text = strings.TrimSpace(text)
		n, err := strconv.Atoi(text)
		ok := err == nil && n >= 1 && n <= maxLimit
		switch strings.ToLower(strings.TrimSpace(name)) {
		case "parallelism":
			f.Parallelism = n
		case "rate":
			f.Rate = n
		case "period":
			period, ok = parseDelay(text)
		default:
			ok = false
		}
		if !ok || period < time.Millisecond {
			return false
		}
	}
	if f.Rate > 0 {
		f.Period = period
	}
	return f.Rate+f.Parallelism > 0
}

func (f *flowControl) check() error {
	switch {
	case f.Key == "" && *f != flowControl{}:
		return httpwire.Invalid("Upstash-Flow-Control-Value needs an Upstash-Flow-Control-Key")
	case len(f.Key) > 256 || !visible(f.Key):
		return httpwire.Invalid("Upstash-Flow-Control-Key may have 256 characters of ASCII, and no space")
	}
	return nil
}

// flowQueue returns the engine's queue that keeps a key's limits.
func (r *Relay) flowQueue(f flowControl) *durable.Queue {
	var limits []durable.QueueOption
	if f.Parallelism > 0 {
		limits = append(limits, durable.Concurrency(f.Parallelism))
	}
	if f.Rate > 0 {
		limits = append(limits, durable.Rate(f.Rate, f.Period))
	}
	return durable.NewQueue(r.stored(flowKind, f.Key), limits...)
}

type flowShape struct {
	FlowControlKey   string  `json:"flowControlKey"`
	WaitListSize     int     `json:"waitListSize"`
	ParallelismMax   int     `json:"parallelismMax"`
	ParallelismCount int     `json:"parallelismCount"`
	RateMax          int     `json:"rateMax"`
	RatePeriod       float64 `json:"ratePeriod"`
	IsPaused         bool    `json:"isPaused"`
	// Nothing can be pinned.
	IsPinnedParallelism bool `json:"isPinnedParallelism"`
	IsPinnedRate        bool `json:"isPinnedRate"`
}

func flowShapeOf(q line) flowShape {
	return flowShape{
		FlowControlKey: q.Name, WaitListSize: q.due, ParallelismMax: q.Concurrency, ParallelismCount: q.running,
		RateMax: q.Rate, RatePeriod: q.Per.Seconds(), IsPaused: q.Paused,
	}
}

func (r *Relay) listFlows(ctx context.Context, _ *request) (any, error) {
	return listLines(ctx, r, flowKind, flowShapeOf)
}

func (r *Relay) getFlow(ctx context.Context, c *request) (any, error) {
	q, err := r.line(ctx, flowKind, c.name)
	return flowShapeOf(q), err
}
