package durable_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/durable/durable"
)

func ExampleThrough() {
	requests := durable.NewQueue("requests", durable.Concurrency(4), durable.Rate(200, time.Second))
	words := durable.NewQueue("words", durable.Rate(10, time.Minute))
	count := func(text string) int { return len(strings.Fields(text)) }
	shout := durable.NewTask("shout", func(_ context.Context, text string) (string, error) {
		return strings.ToUpper(text), nil
	}, durable.Through(requests), durable.ThroughBy(words, count))

	inRun(func(ctx context.Context) error {
		loud, err := shout.Map(ctx, []string{"good morning", "good night"}, durable.Concurrency(64))
		fmt.Println(loud)
		return err
	})
	// Output: [GOOD MORNING GOOD NIGHT]
}

func ExampleThrottled() {
	refusals := 3
	inRun(func(ctx context.Context) error {
		return durable.Do(ctx, "send", func(context.Context) error {
			if refusals--; refusals >= 0 {
				return durable.Throttled(errors.New("429 Too Many Requests"), time.Millisecond)
			}
			fmt.Println("sent, with no retry to spare")
			return nil
		}, durable.Retries(0))
	})
	// Output: sent, with no retry to spare
}

func ExampleCache() {
	ctx, engine := context.Background(), newEngine()
	defer engine.Close()
	locate := durable.NewTask("locate", func(_ context.Context, city string) (int, error) {
		fmt.Println("paying for", city)
		return len(city), nil
	}, durable.Cache("v1", 30*24*time.Hour))
	daily := durable.NewWorkflow("daily", func(ctx context.Context, cities []string) ([]int, error) {
		return locate.Map(ctx, cities)
	})

	must(daily.Run(ctx, engine, []string{"Oslo", "Lima"}))
	must(daily.Run(ctx, engine, []string{"Lima", "Pune"}))
	fmt.Println(engine.ClearCache(ctx, "locate"))
	// Output:
	// paying for Oslo
	// paying for Lima
	// paying for Pune
	// 3 <nil>
}

func ExampleStopAfter() {
	send := durable.NewTask("send", func(_ context.Context, row int) (int, error) {
		if row >= 10 {
			return 0, durable.Permanent(errors.New("401 Unauthorized"))
		}
		return row, nil
	})
	rows := make([]int, 1000)
	for i := range rows {
		rows[i] = i + 1
	}
	inRun(func(ctx context.Context) error {
		_, err := send.Map(ctx, rows, durable.KeepGoing(), durable.StopAfter(5))
		if loop, ok := errors.AsType[*durable.LoopError](err); ok {
			fmt.Println(loop.GaveUp, loop.Causes()[0].Count, loop.Causes()[0].Text, loop.Causes()[0].Positions)
		}
		return nil
	})
	// Output: true 5 401 Unauthorized [10 11 12]
}

func ExampleWorkflow_StartAll() {
	ctx, engine := context.Background(), newEngine()
	defer engine.Close()
	for _, handle := range must(greet.StartAll(ctx, engine, []string{"north", "south"})) {
		fmt.Println(handle.ID())
	}
	// Output:
	// greet-north
	// greet-south
}

func ExampleWorkflow_StartTx() {
	ctx, engine := context.Background(), newEngine()
	defer engine.Close()
	for _, name := range []string{"undone", "kept"} {
		tx := must(must(engine.DB()).BeginTx(ctx, nil))
		must(greet.StartTx(ctx, engine, tx, name))
		if name == "kept" {
			fmt.Println(tx.Commit())
		}
		_ = tx.Rollback()
	}
	fmt.Println(engine.Drain(ctx, greet))
	// Output:
	// <nil>
	// hello kept
	// <nil>
}
