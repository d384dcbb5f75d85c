package durable_test

import (
	"context"
	"fmt"

	"github.com/durable/durable"
)

// A worker needs only the workflow to fire a schedule that was set.
func ExampleEngine_SetSchedule() {
	ctx, engine := context.Background(), newEngine()
	defer engine.Close()

	fmt.Println(engine.SetSchedule(ctx, greet.Schedule("0 9 * * MON", "Ann", durable.ScheduleName("digest-ann"))))
	for _, s := range must(engine.Schedules(ctx)) {
		fmt.Println(s.Name, s.Input, s.Next.Format("Mon 15:04"))
	}
	// Output:
	// <nil>
	// digest-ann "Ann" Mon 09:00
}

func ExampleEngine_TriggerSchedule() {
	ctx, engine := context.Background(), newEngine()
	defer engine.Close()
	yearly := greet.Schedule("@yearly", "team", durable.ScheduleName("new-year"))
	fmt.Println(engine.Drain(ctx, yearly))

	fmt.Println(engine.PauseSchedule(ctx, "new-year"))
	id := must(engine.TriggerSchedule(ctx, "new-year"))
	fmt.Println(engine.Drain(ctx, yearly), must(engine.Get(ctx, id)).Status)
	fmt.Println(engine.ResumeSchedule(ctx, "new-year"))
	// Output:
	// <nil>
	// <nil>
	// hello team
	// <nil> completed
	// <nil>
}
