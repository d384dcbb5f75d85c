// Package relay carries signed HTTP messages out of an application and into it.
//
// # Out
//
// A [Relay] delivers each message to its URL at least once, with retries. Messages
// come from [Relay.Publish], or over HTTP from any client of QStash's v2
// API. A message is a run, so a worker delivers it, and the dead-letter queue
// is the failed runs:
//
//	r, err := relay.New(engine, relay.Config{Token: token, SigningKey: key, Allow: allowed})
//	go engine.Serve(ctx, r.Workflow())
//	receipt, err := r.Publish(ctx, relay.Message{URL: url, Body: body})
//
// The store holds a message's body in clear. Its headers, path and query are
// encrypted with a key derived from the signing key.
//
// # In
//
// [StartHandler] and [SignalHandler] turn a signed webhook into a run or a signal.
// They answer 2xx only once it is stored, and know a repeat by its message ID. A
// [Verifier] checks the signature: [QStash], [StandardWebhooks] or your own.
package relay
