package relay

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/durable/durable"
	"github.com/durable/durable/backoff"
	"github.com/durable/durable/httpcall"
	"github.com/durable/durable/internal/addon/httpwire"
)

const (
	// maxToldAnswer is how much of a response's body a callback is told.
	maxToldAnswer = 1 << 20
	// tellTries is how often an attempt tries to store its callback before it fails.
	tellTries = 5
)

// callback is the settings of the messages that go to a callback's URL.
type callback struct {
	Method  string          `json:"method,omitempty"`
	Header  httpwire.Header `json:"header,omitempty"`
	Retries *int            `json:"retries,omitempty"`
	Timeout time.Duration   `json:"timeout,omitempty"`
	Delay   time.Duration   `json:"delay,omitempty"`
}

func callbackOf(m *Message) callback {
	c := callback{Method: m.Method, Retries: m.Retries, Timeout: m.Timeout, Delay: m.Delay}
	if len(m.Header) > 0 {
		c.Header = httpwire.Pack(m.Header)
	}
	return c
}

func (c callback) message(url string) Message {
	return Message{URL: url, Method: c.Method, Header: c.Header.Unpack(), Retries: c.Retries, Timeout: c.Timeout, Delay: c.Delay}
}

// admitCallback checks a callback. Settings without a URL pass, since a client may
// send them with every message.
func (r *Relay) admitCallback(kind, url string, c callback) error {
	if url == "" {
		return nil
	}
	if _, err := r.admitMessage(new(c.message(url)), time.Now()); err != nil {
		return fmt.Errorf("the %s: %w", kind, err)
	}
	return nil
}

// report is the body of a callback.
type report struct {
	// Status is zero if nothing answered, and Error, which QStash lacks, then says why.
	Status     int         `json:"status"`
	Error      string      `json:"error,omitempty"`
	Header     http.Header `json:"header"`
	Body       []byte      `json:"body"`
	Retried    int         `json:"retried"`
	MaxRetries int         `json:"maxRetries"`
	DLQID      string      `json:"dlqId,omitempty"`

	SourceMessageID string      `json:"sourceMessageId"`
	URL             string      `json:"url"`
	Method          string      `json:"method"`
	SourceHeader    http.Header `json:"sourceHeader"`
	SourceBody      []byte      `json:"sourceBody"`
	NotBefore       int64       `json:"notBefore"`
	CreatedAt       int64       `json:"createdAt"`
	ScheduleID      string      `json:"scheduleId,omitempty"`
}

func reportOf(id string, m *letter, got answer, failure error, retried int) report {
	rep := report{
		Status: got.status, Header: keptHeader(got.header, m.Header), Body: append([]byte{}, got.body...), Retried: retried, MaxRetries: *m.Retries,
		SourceMessageID: id, URL: maskURL(m.URL), Method: m.Method, SourceHeader: maskHeader(m.Header), SourceBody: append([]byte{}, m.Body...),
		NotBefore: m.due().UnixMilli(), CreatedAt: m.created.UnixMilli(), ScheduleID: m.schedule,
	}
	if got.status == 0 && failure != nil {
		rep.Error = failure.Error()
	}
	return rep
}

// tell stores a callback, once for each call. It does not consult the allow-list: that is
// done before each attempt, so a callback that is no longer allowed becomes a dead letter.
func (r *Relay) tell(ctx context.Context, m *letter, rep report, call string) (id string, err error) {
	to, err := parseDestination(m.URL)
	if err != nil {
		return "", err
	}
	if m.Header, err = httpwire.Canonical(m.Header); err != nil {
		return "", err
	}
	if m.Header.Get("Content-Type") == "" {
		m.Header.Set("Content-Type", "application/json")
	}
	m.Method, m.Retries, m.created = methodOf(m.Method), cmp.Or(m.Retries, &rep.MaxRetries), time.Now()
	if m.Body, err = json.Marshal(rep); err != nil {
		return "", err
	}
	receipt, err := r.store(ctx, m, to, call)
	return receipt.MessageID, err
}

// tellAttempt stores the callback of an attempt before the attempt is recorded, so a
// crash between the two repeats the attempt and loses no callback.
func (r *Relay) tellAttempt(ctx context.Context, m *letter, got answer, failure error, a *attemptError) (id string, err error) {
	rep := reportOf(durable.Info(ctx).RunID, m, got, failure, a.Retried)
	// The attempt's timeout may be just what there is to tell.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Minute)
	defer cancel()
	for try := 1; ; try++ {
		id, err = r.tell(ctx, &letter{Message: m.onAttempt.message(m.Callback)}, rep, "callback "+a.Mark)
		switch {
		case err == nil:
			return id, nil
		case errors.Is(err, durable.ErrInvalid):
			// It is over the engine's MaxPayload, and sending the message again would not help.
			durable.Log(ctx).Error("relay: a callback is dropped", "error", err)
			return "", nil
		case try == tellTries, errors.Is(err, durable.ErrClosed):
			return "", fmt.Errorf("its callback could not be stored: %w", err)
		}
		time.Sleep(50 * time.Millisecond << try)
	}
}

// tellFailure is the step that stores a failure callback, and returns its ID.
func (r *Relay) tellFailure(ctx context.Context, e envelope, last *attemptError) string {
	id, err := durable.Step(ctx, "failure callback", func(ctx context.Context) (string, error) {
		source := durable.Info(ctx).RunID
		m, err := r.open(source, e)
		if err != nil {
			return "", err
		}
		rep := reportOf(source, m, answerIn(last.Err), last.Err, last.Retried)
		rep.DLQID = source
		told := &letter{Message: m.onFailure.message(m.FailureCallback)}
		// Its receiver may look for the dead letter. But on a queue, the message waits for the callback.
		if !e.Ordered {
			told.after = source
		}
		return r.tell(ctx, told, rep, "failure "+last.Mark)
	}, durable.StepID(last.Mark), durable.Retries(10), durable.Timeout(time.Minute), durable.Backoff(backoff.Exponential(time.Second, time.Minute)),
		durable.RetryIf(func(err error) bool { return !errors.Is(err, durable.ErrInvalid) }))
	if _, failed := errors.AsType[*durable.StepError](err); failed {
		durable.Log(ctx).Error("relay: a failure callback is dropped", "error", err)
	}
	return id
}

// answerIn returns the response that a recorded failure holds, if any.
func answerIn(err error) answer {
	refused, ok := errors.AsType[*httpcall.StatusError](err)
	if !ok {
		return answer{}
	}
	return answer{status: refused.StatusCode, header: refused.Header, body: refused.Body, cut: refused.Truncated}
}
