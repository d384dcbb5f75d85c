package notify_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"regexp"

	"github.com/durable/durable"
	"github.com/durable/durable/notify"
)

// printing stands in for a service, and prints some fields of what it is sent.
func printing(fields ...string) *httptest.Server {
	duration := regexp.MustCompile(` after \S+`)
	return httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		var body map[string]any
		if err := json.NewDecoder(r.Body).Decode(&body); err != nil {
			log.Fatal(err)
		}
		line := r.Method
		for _, name := range fields {
			if value, ok := body[name]; ok {
				line += fmt.Sprint(" ", value)
			}
		}
		fmt.Println(duration.ReplaceAllString(line, ""))
	}))
}

// runBackup runs a workflow that fails, on an engine with the notifier.
func runBackup(notifier durable.Option) {
	backup := durable.NewWorkflow("backup", func(ctx context.Context, day string) (int, error) {
		if err := durable.Do(ctx, "dump", func(context.Context) error { return nil }); err != nil {
			return 0, err
		}
		return 0, errors.New("free space < 1 GB")
	}, durable.ID("backup-{}"))

	engine, err := durable.Open(":memory:", notifier, durable.Logger(nil))
	if err != nil {
		log.Fatal(err)
	}
	defer engine.Close() // Sends what is still queued.
	_, _ = backup.Run(context.Background(), engine, "monday")
}

func ExampleTelegram() {
	server := printing("chat_id", "text")
	defer server.Close()

	runBackup(notify.Telegram("123456:token", "@ops", notify.TelegramServer(server.URL)))
	// Output:
	// POST @ops backup: run "backup-monday": failed
	// free space < 1 GB
}

func ExampleSlack() {
	server := printing("text")
	defer server.Close()

	runBackup(notify.Slack(server.URL))
	// Output:
	// POST backup: run "backup-monday": failed
	// free space &lt; 1 GB
}

func ExampleDiscord() {
	server := printing("content")
	defer server.Close()

	runBackup(notify.Discord(server.URL))
	// Output:
	// POST ```
	// backup: run "backup-monday": failed
	// free space < 1 GB
	// ```
}

func ExampleWebhook() {
	server := printing("kind", "run_id", "step")
	defer server.Close()

	runBackup(notify.Webhook(server.URL,
		notify.On(durable.StatusRunning, durable.StatusFailed),
		notify.OnSteps(durable.StepStatusCompleted),
		notify.Header("Authorization", "Bearer token")))
	// Output:
	// POST run_started backup-monday
	// POST step_completed backup-monday dump
	// POST run_failed backup-monday
}

func ExampleManagedRunner() {
	server := printing("step", "status")
	defer server.Close()
	env := map[string]string{"SERVER_BASE_URL": server.URL, "SERVER_USER_TOKEN": "token", "WORKFLOW_ID": "backup-monday"}

	runBackup(notify.ManagedRunner(func(name string) string { return env[name] })) // A program passes os.Getenv.
	// Output:
	// PATCH In progress
	// POST dump In progress
	// PATCH dump Completed
	// PATCH Failed
}

func ExampleSpeak() {
	server := printing("name", "status")
	defer server.Close()
	env := map[string]string{"SERVER_BASE_URL": server.URL, "SERVER_USER_TOKEN": "token"}

	runBackup(notify.ManagedRunner(func(name string) string { return env[name] }, notify.Speak(notify.Dotflow1)))
	// Output:
	// POST backup
	// PATCH In progress
	// POST In progress
	// PATCH Completed
	// PATCH Failed
}
