package relay

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"math"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/httpwire"
)

const (
	// Every worker reads all schedules, so there are limits on their number and size.
	maxSchedules    = 1000
	maxScheduleBody = 64 << 10
)

// tick is the run that a schedule starts. It publishes the schedule's message, which
// then has its own delay, queue and retries like any other.
func (r *Relay) tick(ctx context.Context, e envelope) (delivered, error) {
	return durable.Step(ctx, "publish", func(ctx context.Context) (delivered, error) {
		m, err := r.open("", e)
		if err != nil {
			return delivered{}, err
		}
		receipt, err := r.publish(ctx, m, durable.Info(ctx).IdempotencyKey)
		return delivered{Message: receipt.MessageID}, err
	}, durable.Retries(defaultRetries), durable.Backoff(r.backoff), durable.Timeout(0),
		durable.RetryIf(func(err error) bool { return !errors.Is(err, durable.ErrInvalid) && !errors.Is(err, ErrNotAllowed) }))
}

// take removes an option from the request, and returns its value.
func (c *request) take(name string) (string, error) {
	values, given := c.header[name]
	if delete(c.header, name); given && (len(values) != 1 || values[0] == "") {
		return "", httpwire.Invalid("%s must be given once, and not be empty", name)
	}
	return strings.Join(values, ""), nil
}

func (r *Relay) setSchedule(ctx context.Context, c *request) (any, error) {
	cron, err1 := c.take("Upstash-Cron")
	id, err2 := c.take(headerScheduleID)
	queue, err3 := c.take("Upstash-Queue-Name")
	m, err := c.message(min(r.maxBody, maxScheduleBody))
	switch err := cmp.Or(err1, err2, err3, err); {
	case err != nil:
		return nil, err
	case cron == "":
		return nil, httpwire.Invalid(`Upstash-Cron is missing; give it as "*/5 * * * *" or "CRON_TZ=Europe/Paris 0 9 * * *"`)
	case id != "" && !plainName.MatchString(id):
		return nil, badName("schedule")
	case !m.NotBefore.IsZero(), m.DedupID != "", m.DedupContent:
		return nil, httpwire.Invalid("not supported on a schedule: Upstash-Not-Before, Upstash-Deduplication-Id and Upstash-Content-Based-Deduplication")
	case tooOften(cron):
		return nil, httpwire.Invalid("Upstash-Cron may fire once a second at most")
	}
	m.Queue, m.schedule = queue, cmp.Or(id, "scd_"+rand.Text())
	to, err := r.admit(m)
	if err != nil {
		return nil, err
	}
	e, err := r.seal("", m, to.origin())
	if err != nil {
		return nil, err
	}
	name := r.stored(scheduleKind, m.schedule)
	all, err := r.schedules(ctx)
	if err != nil {
		return nil, err
	}
	if len(all) >= maxSchedules && !slices.ContainsFunc(all, func(s durable.ScheduleRecord) bool { return s.Name == name }) {
		return nil, refuse(http.StatusPreconditionFailed, "the relay has %d schedules, which is the limit; delete one", maxSchedules)
	}
	// A tick only publishes, so it takes nothing from Config.Queue, and need not wait for the last.
	ticks := durable.NewWorkflow(r.workflow.Name(), r.deliver).Schedule(cron, e, durable.ScheduleName(name), durable.Concurrency(math.MaxInt32))
	return map[string]string{"scheduleId": m.schedule}, r.engine.SetSchedule(ctx, ticks)
}

func tooOften(cron string) bool {
	_, interval, _ := strings.Cut(cron, "@every")
	d, err := time.ParseDuration(strings.TrimSpace(interval))
	return err == nil && d < time.Second
}

// schedules returns the relay's own schedules.
func (r *Relay) schedules(ctx context.Context) ([]durable.ScheduleRecord, error) {
	all, err := r.engine.Schedules(ctx)
	return slices.DeleteFunc(all, func(s durable.ScheduleRecord) bool {
		return s.Workflow != r.workflow.Name() || s.Input == "" || !strings.HasPrefix(s.Name, r.stored(scheduleKind, ""))
	}), err
}

func (r *Relay) schedule(ctx context.Context, id string) (durable.ScheduleRecord, error) {
	all, err := r.schedules(ctx)
	i := slices.IndexFunc(all, func(s durable.ScheduleRecord) bool { return s.Name == r.stored(scheduleKind, id) })
	if i < 0 {
		return durable.ScheduleRecord{}, cmp.Or(err, scheduleKind.missing(id))
	}
	return all[i], err
}

type scheduleShape struct {
	Cron        string `json:"cron"`
	Destination string `json:"destination"`
	contentShape
	Retries          int     `json:"retries"`
	Delay            float64 `json:"delay,omitempty"`
	IsPaused         bool    `json:"isPaused"`
	NextScheduleTime int64   `json:"nextScheduleTime,omitempty"`
}

func (r *Relay) scheduleShape(s durable.ScheduleRecord) (scheduleShape, error) {
	m, _, err := r.unpack(s.Name, []byte(s.Input))
	if err != nil {
		return scheduleShape{}, err
	}
	shape := scheduleShape{Cron: s.Spec, Destination: maskURL(m.URL), contentShape: contentOf(m), Retries: *m.Retries, Delay: m.Delay.Seconds(), IsPaused: s.Paused}
	if !s.Paused {
		shape.NextScheduleTime = s.Next.UnixMilli()
	}
	return shape, nil
}

func (r *Relay) listSchedules(ctx context.Context, _ *request) (any, error) {
	all, err := r.schedules(ctx)
	shapes := make([]scheduleShape, len(all))
	for i := 0; i < len(all) && err == nil; i++ {
		shapes[i], err = r.scheduleShape(all[i])
	}
	return shapes, err
}

func (r *Relay) getSchedule(ctx context.Context, c *request) (any, error) {
	s, err := r.schedule(ctx, c.name)
	if err != nil {
		return nil, err
	}
	return r.scheduleShape(s)
}

// deleteSchedule has no complaint about one that is gone, as QStash has none.
func (r *Relay) deleteSchedule(ctx context.Context, c *request) (any, error) {
	if !plainName.MatchString(c.name) {
		return nil, badName("schedule")
	}
	if err := r.engine.DeleteSchedule(ctx, r.stored(scheduleKind, c.name)); !errors.Is(err, durable.ErrNotFound) {
		return nothing{}, err
	}
	return nothing{}, nil
}
