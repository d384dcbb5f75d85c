package relay

import (
	"cmp"
	"context"
	"net/http"
	"unicode/utf8"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/httpwire"
)

// contentShape is what QStash's messages and schedules have in common.
type contentShape struct {
	Method          string      `json:"method"`
	Header          http.Header `json:"header"`
	Body            string      `json:"body,omitempty"`
	BodyBase64      []byte      `json:"bodyBase64,omitempty"`
	CreatedAt       int64       `json:"createdAt"`
	Callback        string      `json:"callback,omitempty"`
	FailureCallback string      `json:"failureCallback,omitempty"`
	QueueName       string      `json:"queueName,omitempty"`
	ScheduleID      string      `json:"scheduleId,omitempty"`
	FlowControlKey  string      `json:"flowControlKey,omitempty"`
	Parallelism     int         `json:"parallelism,omitempty"`
	Rate            int         `json:"rate,omitempty"`
	Period          float64     `json:"period,omitempty"`
}

func contentOf(m *letter) contentShape {
	c := contentShape{
		Method: m.Method, Header: maskHeader(m.Header), Callback: maskURL(m.Callback), FailureCallback: maskURL(m.FailureCallback),
		QueueName: m.Queue, ScheduleID: m.schedule,
		FlowControlKey: m.flow.Key, Parallelism: m.flow.Parallelism, Rate: m.flow.Rate, Period: m.flow.Period.Seconds(),
	}
	if c.Body, c.BodyBase64 = textOrBytes(m.Body); !m.created.IsZero() {
		c.CreatedAt = m.created.UnixMilli()
	}
	return c
}

func textOrBytes(body []byte) (string, []byte) {
	if utf8.Valid(body) {
		return string(body), nil
	}
	return "", body
}

type messageShape struct {
	MessageID string `json:"messageId"`
	URL       string `json:"url"`
	contentShape
	MaxRetries int   `json:"maxRetries"`
	NotBefore  int64 `json:"notBefore"`

	// The rest is for a dead letter. Error is the relay's addition.
	DLQID              string      `json:"dlqId,omitempty"`
	Error              string      `json:"error,omitempty"`
	ResponseStatus     int         `json:"responseStatus,omitempty"`
	ResponseHeader     http.Header `json:"responseHeader,omitempty"`
	ResponseBody       string      `json:"responseBody,omitempty"`
	ResponseBodyBase64 []byte      `json:"responseBodyBase64,omitempty"`
}

func (m found) shape() messageShape {
	m.created = m.run.Created
	s := messageShape{MessageID: m.run.ID, URL: maskURL(m.URL), contentShape: contentOf(m.letter), MaxRetries: *m.Retries, NotBefore: m.due().UnixMilli()}
	if m.run.Due.After(m.due()) {
		s.NotBefore = m.run.Due.UnixMilli()
	}
	if m.run.Status == durable.StatusFailed {
		got := answerIn(m.run.Err)
		s.DLQID, s.ResponseStatus, s.ResponseHeader = m.run.ID, got.status, got.header
		if s.ResponseBody, s.ResponseBodyBase64 = textOrBytes(got.body); m.run.Err != nil {
			s.Error = m.run.Err.Error()
		}
	}
	return s
}

// one applies fn to the message that the path names.
func (r *Relay) one(ctx context.Context, c *request, statuses []durable.Status, fn func(found) error) (found, error) {
	m, err := r.find(ctx, c.name, statuses)
	if err == nil && fn != nil {
		err = fn(m)
	}
	switch {
	case !overtaken(err):
		return m, err
	case statuses[0].Finished():
		return m, refuse(http.StatusNotFound, "there is no dead letter %.300q", c.name)
	default:
		return m, refuse(http.StatusNotFound, "no message %.300q waits to be delivered; it may be delivered, cancelled or a dead letter", c.name)
	}
}

// uncancelled takes a message that has been asked to cancel for one that is gone.
func uncancelled(m found) error {
	if m.run.CancelReason != "" {
		return durable.ErrNotFound
	}
	return nil
}

func (r *Relay) cancel(ctx context.Context, m found) error {
	if err := uncancelled(m); err != nil {
		return err
	}
	return r.engine.Cancel(ctx, m.run.ID, "through the relay's API")
}

func (r *Relay) getMessage(ctx context.Context, c *request) (any, error) {
	m, err := r.one(ctx, c, waiting, uncancelled)
	if err != nil {
		return nil, err
	}
	return m.shape(), nil
}

func (r *Relay) cancelMessage(ctx context.Context, c *request) (any, error) {
	_, err := r.one(ctx, c, waiting, func(m found) error { return r.cancel(ctx, m) })
	return map[string]int{"cancelled": 1}, err
}

func (r *Relay) cancelMessages(ctx context.Context, c *request) (any, error) {
	s, err := c.selection("messageIds", waiting)
	if err != nil {
		return nil, err
	}
	ids, _, err := r.apply(ctx, s, false, func(m found) error { return r.cancel(ctx, m) })
	return map[string]int{"cancelled": len(ids)}, err
}

// apply is [Relay.each] for a change, and returns the IDs of the messages that it changed.
func (r *Relay) apply(ctx context.Context, s *selection, paged bool, change func(found) error) (ids []string, cursor string, err error) {
	cursor, err = r.each(ctx, s, paged, func(m found) error {
		err := change(m)
		if err == nil {
			ids = append(ids, m.run.ID)
		}
		return err
	})
	return ids, cursor, err
}

func (r *Relay) getDeadLetter(ctx context.Context, c *request) (any, error) {
	m, err := r.one(ctx, c, dead, nil)
	if err != nil {
		return nil, err
	}
	return m.shape(), nil
}

func (r *Relay) listDeadLetters(ctx context.Context, c *request) (any, error) {
	s, err := c.selection("dlqIds", dead)
	if err != nil {
		return nil, err
	}
	if len(s.ids) > maxPage {
		return nil, httpwire.Invalid("dlqIds has %d IDs, and a page has %d messages at most", len(s.ids), maxPage)
	}
	page := struct {
		Cursor   string         `json:"cursor,omitempty"`
		Messages []messageShape `json:"messages"`
	}{Messages: []messageShape{}}
	page.Cursor, err = r.each(ctx, s, true, func(m found) error {
		page.Messages = append(page.Messages, m.shape())
		return nil
	})
	return page, err
}

func (r *Relay) deleteDeadLetter(ctx context.Context, c *request) (any, error) {
	_, err := r.one(ctx, c, dead, func(m found) error { return r.engine.Delete(ctx, m.run.ID) })
	return nothing{}, err
}

func (r *Relay) deleteDeadLetters(ctx context.Context, c *request) (any, error) {
	s, err := c.selection("dlqIds", dead)
	if err != nil {
		return nil, err
	}
	ids, cursor, err := r.apply(ctx, s, true, func(m found) error { return r.engine.Delete(ctx, m.run.ID) })
	return struct {
		Cursor  string `json:"cursor,omitempty"`
		Deleted int    `json:"deleted"`
	}{cursor, len(ids)}, err
}

const keepsSettings = "a dead letter is retried with the settings that it has"

func (r *Relay) retryDeadLetter(ctx context.Context, c *request) (any, error) {
	if err := c.noOptions(keepsSettings); err != nil {
		return nil, err
	}
	_, err := r.one(ctx, c, dead, func(m found) error { return r.replay(ctx, m.run) })
	return status{http.StatusCreated, Receipt{MessageID: c.name}}, err
}

func (r *Relay) retryDeadLetters(ctx context.Context, c *request) (any, error) {
	s, err := c.selection("dlqIds", dead)
	if err := cmp.Or(err, c.noOptions(keepsSettings)); err != nil {
		return nil, err
	}
	// The client's retry of one ID comes here, and must not pass for done if there is no such letter.
	for _, id := range s.ids {
		if _, err := r.one(ctx, &request{name: id}, dead, nil); err != nil {
			return nil, err
		}
	}
	ids, cursor, err := r.apply(ctx, s, true, func(m found) error { return r.replay(ctx, m.run) })
	receipts := make([]Receipt, len(ids))
	for i, id := range ids {
		receipts[i].MessageID = id
	}
	return status{http.StatusCreated, struct {
		Cursor    string    `json:"cursor,omitempty"`
		Responses []Receipt `json:"responses"`
	}{cursor, receipts}}, err
}
