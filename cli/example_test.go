package cli_test

import (
	"context"
	"fmt"
	"os"
	"time"

	"github.com/durable/durable"
	"github.com/durable/durable/cli"
)

var greet = durable.NewWorkflow("greet", func(_ context.Context, name string) (string, error) {
	return "hello, " + name, nil
})

// The serve command gets the schedule and the retention too.
func ExampleMain() {
	cli.Main(greet, greet.Schedule("@daily", "world"), durable.Retention(30*24*time.Hour))
}

func ExampleApp_Run() {
	app := cli.App{
		Workflows: []durable.ServeOption{greet},
		Options:   []durable.Option{durable.TaskDefaults(durable.Retries(5))},
		DB:        ":memory:",
	}
	code := app.Run(context.Background(), []string{"run", "greet", "--input", `"Ada"`}, nil, os.Stdout, nil)
	fmt.Println("exit code", code)
	// Output:
	// "hello, Ada"
	// exit code 0
}
