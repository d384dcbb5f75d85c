package execcall_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/durable/durable"
	"github.com/durable/durable/execcall"
)

func ExampleRun() {
	tidy := durable.NewWorkflow("tidy", func(ctx context.Context, source string) (string, error) {
		res, err := execcall.Run(ctx, "format", execcall.Command{Args: []string{"gofmt"}, Stdin: []byte(source)})
		if failure, ok := errors.AsType[*execcall.ExitError](err); ok {
			return fmt.Sprint("gofmt exits with ", failure.ExitCode), nil
		} else if err != nil {
			return "", err
		}
		return string(res.Stdout), nil
	})

	engine, err := durable.Open(":memory:")
	if err != nil {
		log.Fatal(err)
	}
	defer engine.Close()
	for _, source := range []string{"x:=1+2", "x:=("} {
		fmt.Println(tidy.Run(context.Background(), engine, source))
	}
	// Output:
	// x := 1 + 2 <nil>
	// gofmt exits with 2 <nil>
}
