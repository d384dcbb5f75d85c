package relay

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strings"

	"github.com/durable/durable/internal/addon/httpwire"
)

const (
	maxBatch      = 1000
	maxBatchBytes = 16 << 20
)

func (r *Relay) servePublish(ctx context.Context, c *request) (any, error) {
	m, err := c.message(r.maxBody)
	if err != nil {
		return nil, err
	}
	m.Queue = c.name
	receipt, err := r.publish(ctx, m, rand.Text())
	if receipt.Deduplicated {
		return status{http.StatusAccepted, receipt}, err
	}
	return receipt, err
}

// message returns the message that a request describes.
func (c *request) message(maxBody int) (*letter, error) {
	m, err := parseOptions(c.header)
	if err != nil {
		return nil, err
	}
	if m.URL, err = parseTarget(c.target); err != nil {
		return nil, err
	}
	if c.query != "" || c.URL.ForceQuery {
		m.URL += "?" + c.query
	}
	m.Body, err = c.body(maxBody)
	return m, err
}

func (c *request) body(limit int) ([]byte, error) {
	body, refused := readBody(c.Request, limit)
	if refused != nil {
		return nil, refused
	}
	return body, nil
}

// parseTarget returns the URL that a destination stands for.
func parseTarget(target string) (string, error) {
	scheme, rest, found := strings.Cut(target, ":")
	switch lower := strings.ToLower(target); {
	case strings.HasPrefix(lower, "http%3a"), strings.HasPrefix(lower, "https%3a"):
		return decode(target), nil // A generated client escapes the whole URL.
	case !found:
		return "", httpwire.Invalid("the destination must be a URL that starts with http:// or https://; URL groups are not supported")
	case strings.HasPrefix(strings.ToLower(scheme), "http") && strings.HasPrefix(rest, "/") && !strings.HasPrefix(rest, "//"):
		return "", httpwire.Invalid(`the destination has lost a slash of its "//" on the way; ` +
			"mount the relay with Relay.Wrap and not on an http.ServeMux, and keep proxies from merging slashes")
	}
	return target, nil
}

// serveBatch stores the messages one after another, which is their order on a queue.
func (r *Relay) serveBatch(ctx context.Context, c *request) (any, error) {
	if err := c.noOptions("give each message of a batch its own headers"); err != nil {
		return nil, err
	}
	body, err := c.body(maxBatchBytes)
	if err != nil {
		return nil, err
	}
	items, err := splitBatch(body)
	if err != nil {
		return nil, err
	}
	results := make([]any, len(items))
	for i, item := range items {
		m, err := parseBatchItem(item)
		if err == nil {
			results[i], err = r.publish(ctx, m, rand.Text())
		}
		if err != nil {
			results[i] = map[string]string{"error": r.refusalOf(ctx, err).text}
		}
	}
	return results, nil
}

func splitBatch(body []byte) (items []json.RawMessage, err error) {
	malformed := httpwire.Invalid(`a batch must be a JSON array of messages, such as [{"destination": "https://example.com", "body": "text"}]`)
	d := json.NewDecoder(bytes.NewReader(body))
	if open, _ := d.Token(); open != json.Delim('[') || !json.Valid(body) {
		return nil, malformed
	}
	for d.More() {
		if len(items) == maxBatch {
			return nil, httpwire.Invalid("a batch may have %d messages; none of this one was stored, so split it", maxBatch)
		}
		if items = append(items, nil); d.Decode(&items[len(items)-1]) != nil {
			return nil, malformed
		}
	}
	return items, nil
}

func parseBatchItem(data []byte) (*letter, error) {
	var item struct {
		Destination, Queue, Body string
		Headers                  map[string]string
	}
	if err := decodeStrictly(data, &item); err != nil {
		return nil, err
	}
	h := http.Header{}
	for name, value := range item.Headers {
		h.Add(name, value)
	}
	m, err := parseOptions(h)
	if err != nil {
		return nil, err
	}
	m.Queue, m.Body = item.Queue, []byte(item.Body)
	m.URL, err = parseTarget(item.Destination)
	return m, err
}

// decodeStrictly reads a JSON object, and refuses a field that would be ignored.
func decodeStrictly[T any](data []byte, into *T) error {
	d := json.NewDecoder(bytes.NewReader(data))
	d.DisallowUnknownFields()
	err := d.Decode(into)
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok && wrong.Field != "" {
		return httpwire.Invalid("the field %.100q cannot hold a JSON %.20s", strings.ToLower(wrong.Field[:1])+wrong.Field[1:], wrong.Value)
	}
	if err != nil && strings.HasPrefix(err.Error(), "json: unknown field ") {
		return httpwire.Invalid("not supported: the field %.100s", strings.TrimPrefix(err.Error(), "json: unknown field "))
	}
	if _, end := d.Token(); err != nil || !errors.Is(end, io.EOF) {
		return httpwire.Invalid("this must be one JSON object")
	}
	return nil
}

// noOptions refuses the options of a request that is not a single message.
func (c *request) noOptions(advice string) error {
	for name := range c.header {
		if strings.HasPrefix(name, optionPrefix) && !strings.HasPrefix(name, optionPrefix+"Telemetry-") {
			return httpwire.Invalid("not supported here: %.100s; %s", name, advice)
		}
	}
	return nil
}
