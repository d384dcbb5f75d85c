package durable_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/durable/durable"
)

// must keeps an example's error handling out of its way.
func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}

var greet = durable.NewWorkflow("greet", func(ctx context.Context, name string) (string, error) {
	return durable.Step(ctx, "say", func(context.Context) (string, error) {
		fmt.Println("hello", name)
		return "greeted " + name, nil
	})
}, durable.ID("greet-{}"))

func ExampleEngine_Serve() {
	engine := newEngine()
	defer engine.Close()
	ctx, stop := context.WithCancel(context.Background())
	served := make(chan error)
	go func() { served <- engine.Serve(ctx, greet, durable.Retention(30*24*time.Hour)) }()

	handle := must(greet.Start(ctx, engine, "world", durable.Delay(time.Millisecond)))
	fmt.Println(handle.Wait(ctx))
	stop()
	fmt.Println(<-served)
	// Output:
	// hello world
	// greeted world <nil>
	// <nil>
}

func ExampleNewQueue() {
	ctx, engine := context.Background(), newEngine()
	defer engine.Close()
	queue := durable.NewQueue("greetings", durable.Concurrency(1), durable.Rate(100, time.Second))

	must(greet.Start(ctx, engine, "regular", durable.OnQueue(queue)))
	must(greet.Start(ctx, engine, "urgent", durable.OnQueue(queue), durable.Priority(1)))
	fmt.Println(engine.Drain(ctx, greet))
	// Output:
	// hello urgent
	// hello regular
	// <nil>
}

// Under a worker, a run that sleeps holds nothing but its record.
func ExampleSleep() {
	ctx, engine := context.Background(), newEngine()
	defer engine.Close()
	remind := durable.NewWorkflow("remind", func(ctx context.Context, _ string) (bool, error) {
		return true, durable.Sleep(ctx, 72*time.Hour)
	})

	handle := must(remind.Start(ctx, engine, "trial"))
	fmt.Println(engine.Drain(ctx, remind))
	run := must(engine.Get(ctx, handle.ID()))
	fmt.Println(run.Status, time.Until(run.Due).Round(time.Hour))
	// Output:
	// <nil>
	// waiting 72h0m0s
}

func ExampleSignal() {
	ctx, engine := context.Background(), newEngine()
	defer engine.Close()
	paid := durable.NewSignal[int]("paid")
	order := durable.NewWorkflow("order", func(ctx context.Context, _ string) (int, error) {
		return paid.Wait(ctx, durable.Timeout(24*time.Hour))
	}, durable.ID("order-{}"))

	fmt.Println(paid.Send(ctx, engine, "order-7", 500, durable.KeepIfMissing(), durable.DedupKey("event-1")))
	fmt.Println(order.Run(ctx, engine, "7"))
	// Output:
	// <nil>
	// 500 <nil>
}

func ExampleWaitAny() {
	ctx, engine := context.Background(), newEngine()
	defer engine.Close()
	paid, withdrawn := durable.NewSignal[int]("paid"), durable.NewSignal[string]("withdrawn")
	order := durable.NewWorkflow("order", func(ctx context.Context, _ string) (string, error) {
		var cents int
		var reason string
		name, err := durable.WaitAny(ctx, []durable.SignalCase{paid.Into(&cents), withdrawn.Into(&reason)})
		return name + ": " + reason, err
	}, durable.ID("order-{}"))

	fmt.Println(withdrawn.Send(ctx, engine, "order-7", "too dear", durable.KeepIfMissing()))
	fmt.Println(order.Run(ctx, engine, "7"))
	// Output:
	// <nil>
	// withdrawn: too dear <nil>
}

func ExampleApprove() {
	ctx, engine := context.Background(), newEngine()
	defer engine.Close()
	expense := durable.NewWorkflow("expense", func(ctx context.Context, euros int) (bool, error) {
		return durable.Approve(ctx, "manager", fmt.Sprintf("Pay €%d?", euros))
	})
	handle := must(expense.Start(ctx, engine, 80))
	_ = engine.Drain(ctx, expense)

	for prompt, err := range engine.Prompts(ctx, "") {
		fmt.Println(prompt.Question, prompt.Choices, err)
		fmt.Println(engine.Answer(ctx, prompt.RunID, prompt.Step, "approve"))
	}
	_ = engine.Drain(ctx, expense)
	fmt.Println(handle.Wait(ctx))
	// Output:
	// Pay €80? [approve reject] <nil>
	// <nil>
	// true <nil>
}

func ExampleWorkflow_Call() {
	inRun(func(ctx context.Context) error {
		fmt.Println(greet.Call(ctx, "first"))
		handle, err := greet.Spawn(ctx, "second")
		if err != nil {
			return err
		}
		fmt.Println(handle.Wait(ctx))
		return nil
	})
	// Output:
	// hello first
	// greeted first <nil>
	// hello second
	// greeted second <nil>
}

func ExampleWorkflow_Schedule() {
	ctx, engine := context.Background(), newEngine()
	defer engine.Close()
	mornings := greet.Schedule("30 7 * * MON-FRI", "team", durable.ScheduleName("mornings"), durable.CatchUp(0))

	fmt.Println(engine.Drain(ctx, mornings)) // Serve would stay for the ticks.
	for _, s := range must(engine.Schedules(ctx)) {
		fmt.Println(s.Name, s.Next.Format("15:04 MST"))
	}
	// Output:
	// <nil>
	// mornings 07:30 UTC
}

func ExampleEngine_Cancel() {
	ctx, engine := context.Background(), newEngine()
	defer engine.Close()
	handle := must(greet.Start(ctx, engine, "later", durable.Delay(time.Hour)))

	fmt.Println(engine.Cancel(ctx, handle.ID(), "no longer needed"))
	_, err := handle.Wait(ctx)
	fmt.Println(err)
	// Output:
	// <nil>
	// durable: run "greet-later" was cancelled: no longer needed
}

// Failed runs are the dead-letter queue.
func ExampleEngine_Retry() {
	ctx, engine := context.Background(), newEngine(durable.TaskDefaults(durable.Retries(0)))
	defer engine.Close()
	outage := errors.New("the mail server is down")
	mail := durable.NewWorkflow("mail", func(ctx context.Context, _ string) (bool, error) {
		return true, durable.Do(ctx, "send", func(context.Context) error { return outage })
	}, durable.ID("mail-{}"))
	_, _ = mail.Run(ctx, engine, "7")

	outage = nil
	for run, err := range engine.Runs(ctx, durable.Filter{Statuses: []durable.Status{durable.StatusFailed}}) {
		fmt.Println(must(run, err).Err)
		fmt.Println(engine.Retry(ctx, run.ID))
	}
	_ = engine.Drain(ctx, mail)
	for step, err := range engine.Steps(ctx, "mail-7") {
		fmt.Println(step.Name, step.Status, len(step.Attempts), err)
	}
	// Output:
	// durable: run "mail-7": step "send" failed: the mail server is down
	// <nil>
	// send completed 2 <nil>
}

func ExampleEngine_Rewind() {
	ctx, engine := context.Background(), newEngine()
	defer engine.Close()
	must(greet.Run(ctx, engine, "again"))

	fmt.Println(engine.Rewind(ctx, "greet-again", "say"))
	must(greet.Run(ctx, engine, "again"))
	// Output:
	// hello again
	// <nil>
	// hello again
}

func ExampleEngine_Prune() {
	ctx, engine := context.Background(), newEngine()
	defer engine.Close()
	must(greet.Run(ctx, engine, "once"))

	fmt.Println(engine.Prune(ctx, durable.PruneFilter{OlderThan: time.Hour}))
	for _, s := range must(engine.Stats(ctx, durable.StatsFilter{})) {
		fmt.Println(s.Workflow, s.Status, s.Runs)
	}
	fmt.Println(engine.Prune(ctx, durable.PruneFilter{}))
	// Output:
	// hello once
	// 0 <nil>
	// greet completed 1
	// 1 <nil>
}

func ExampleAnyWorkflow() {
	ctx, engine := context.Background(), newEngine()
	defer engine.Close()
	var w durable.AnyWorkflow = greet

	id, output, err := w.RunJSON(ctx, engine, []byte(`"json"`))
	fmt.Println(id, string(output), err)
	// Output:
	// hello json
	// greet-json "greeted json" <nil>
}
