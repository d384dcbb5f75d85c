// Package notify sends the status of runs to Telegram, Slack, Discord, a webhook
// or a managed runner. Each notifier is an option of the engine:
//
//	engine, err := durable.Open("jobs.db", notify.Slack(os.Getenv("SLACK_WEBHOOK")))
//
// A notifier never slows or fails a run. It queues what it has to say, sends it in
// order from a goroutine of its own, and logs what it cannot deliver:
//
//	no answer, 408 or 5xx   three more tries, after 0.5, 1 and 2 seconds
//	429                     up to five more, each after the wait that the service asks for
//	any other refusal       no more tries; a redirect is not followed
//	a full queue            the message is dropped
//	a bad address or token  an error from durable.Open; ManagedRunner logs it instead
//
// [durable.Engine.Close] waits for the queue for
// [FlushTimeout] at most. The queue is in memory, so a crash loses it: make a message
// that must arrive a step. Tokens, header values and addresses are kept out of logs.
package notify
