package relay

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/httpwire"
)

const maxParallelism = 1000

// place returns where a message waits, and stores that queue's limits. The engine would
// skip limits that it has stored before, which another process may have changed since.
func (r *Relay) place(ctx context.Context, m *letter) (queue *durable.Queue, err error) {
	switch {
	case m.Queue != "":
		return durable.NewQueue(r.stored(queueKind, m.Queue)), r.ensureQueue(ctx, m.Queue)
	case m.flow.Parallelism+m.flow.Rate > 0:
		queue = r.flowQueue(m.flow)
		return queue, r.engine.SetQueue(ctx, queue)
	case m.flow.Key != "":
		return r.flowQueue(m.flow), nil
	}
	return nil, nil
}

// ensureQueue makes a named queue that does not exist, and leaves alone one that does.
func (r *Relay) ensureQueue(ctx context.Context, name string) error {
	exists := func() (bool, error) {
		all, err := r.engine.Queues(ctx)
		return slices.ContainsFunc(all, func(q durable.QueueRecord) bool { return q.Name == r.stored(queueKind, name) && q.InOrder }), err
	}
	if found, err := exists(); found || err != nil {
		return err
	}
	r.making.Lock()
	defer r.making.Unlock()
	if found, err := exists(); found || err != nil {
		return err
	}
	return r.engine.SetQueue(ctx, r.namedQueue(name, 1))
}

// namedQueue has a Concurrency too, for when a replayed dead letter goes ahead of a
// message that is being delivered.
func (r *Relay) namedQueue(name string, parallelism int) *durable.Queue {
	return durable.NewQueue(r.stored(queueKind, name), durable.InOrder(), durable.PerKey(parallelism), durable.Concurrency(parallelism))
}

// line is a queue or a flow control key, under the name that the API has for it.
type line struct {
	durable.QueueRecord
	unfinished, due, running int
}

func (r *Relay) lines(ctx context.Context, k kind) ([]line, error) {
	queues, err := r.engine.Queues(ctx)
	if err != nil {
		return nil, err
	}
	stats, err := r.engine.Stats(ctx, durable.StatsFilter{Unfinished: true})
	if err != nil {
		return nil, err
	}
	counts := map[string]line{}
	for _, s := range stats {
		l := counts[s.Queue]
		l.unfinished, l.due = l.unfinished+s.Runs, l.due+s.Due
		if s.Status == durable.StatusRunning {
			l.running += s.Runs
		}
		counts[s.Queue] = l
	}
	var lines []line
	for _, q := range queues {
		if name, ours := strings.CutPrefix(q.Name, r.stored(k, "")); ours {
			l := counts[q.Name]
			l.QueueRecord = q
			l.Name = name
			lines = append(lines, l)
		}
	}
	return lines, nil
}

func (r *Relay) line(ctx context.Context, k kind, name string) (line, error) {
	all, err := r.lines(ctx, k)
	i := slices.IndexFunc(all, func(l line) bool { return l.Name == name })
	if i < 0 {
		return line{}, cmp.Or(err, k.missing(name))
	}
	return all[i], nil
}

func listLines[S any](ctx context.Context, r *Relay, k kind, shape func(line) S) ([]S, error) {
	all, err := r.lines(ctx, k)
	shapes := make([]S, len(all))
	for i, l := range all {
		shapes[i] = shape(l)
	}
	return shapes, err
}

type queueShape struct {
	Name        string `json:"name"`
	Parallelism int    `json:"parallelism"`
	Paused      bool   `json:"paused"`
	Lag         int    `json:"lag"`
	// Clients need these, and the engine does not keep them.
	CreatedAt int64 `json:"createdAt"`
	UpdatedAt int64 `json:"updatedAt"`
}

func queueShapeOf(q line) queueShape {
	return queueShape{Name: q.Name, Parallelism: q.PerKey, Paused: q.Paused, Lag: q.unfinished}
}

func (r *Relay) listQueues(ctx context.Context, _ *request) (any, error) {
	return listLines(ctx, r, queueKind, queueShapeOf)
}

func (r *Relay) getQueue(ctx context.Context, c *request) (any, error) {
	q, err := r.line(ctx, queueKind, c.name)
	return queueShapeOf(q), err
}

func (r *Relay) setQueue(ctx context.Context, c *request) (any, error) {
	body, err := c.body(4 << 10)
	if err != nil {
		return nil, err
	}
	want := struct {
		QueueName   string
		Parallelism int
		Paused      *bool
	}{Parallelism: 1}
	switch err := decodeStrictly(body, &want); {
	case err != nil:
		return nil, err
	case !plainName.MatchString(want.QueueName):
		return nil, badName("queue")
	case want.Parallelism < 1 || want.Parallelism > maxParallelism:
		return nil, httpwire.Invalid("the parallelism %d is out of range; use 1 to %d", want.Parallelism, maxParallelism)
	}
	r.making.Lock()
	defer r.making.Unlock()
	if err := r.engine.SetQueue(ctx, r.namedQueue(want.QueueName, want.Parallelism)); err != nil || want.Paused == nil {
		return nothing{}, err
	}
	if *want.Paused {
		return nothing{}, r.engine.PauseQueue(ctx, r.stored(queueKind, want.QueueName))
	}
	return nothing{}, r.engine.ResumeQueue(ctx, r.stored(queueKind, want.QueueName))
}

// deleteQueue has no complaint about one that is gone, as QStash has none.
func (r *Relay) deleteQueue(ctx context.Context, c *request) (any, error) {
	switch err := r.engine.DeleteQueue(ctx, r.stored(queueKind, c.name)); {
	case errors.Is(err, durable.ErrRunning):
		return nil, refuse(http.StatusConflict, "not supported: deleting a queue that has messages; wait for them, or cancel them with DELETE %smessages?queueName=%s", apiPrefix, c.name)
	case errors.Is(err, durable.ErrNotFound):
		return nothing{}, nil
	default:
		return nothing{}, err
	}
}
