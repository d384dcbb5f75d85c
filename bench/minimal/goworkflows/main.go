// Goworkflows is the least program that runs one step on SQLite with go-workflows.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/cschleiden/go-workflows/backend/sqlite"
	"github.com/cschleiden/go-workflows/client"
	"github.com/cschleiden/go-workflows/worker"
	"github.com/cschleiden/go-workflows/workflow"
)

func step(_ context.Context, n int) (int, error) { return 2 * n, nil }

func double(ctx workflow.Context, n int) (int, error) {
	return workflow.ExecuteActivity[int](ctx, workflow.DefaultActivityOptions, step, n).Get(ctx)
}

func main() {
	ctx, b := context.Background(), sqlite.NewSqliteBackend("minimal.db")
	w, c := worker.New(b, nil), client.New(b)
	if err := errors.Join(w.RegisterWorkflow(double), w.RegisterActivity(step), w.Start(ctx)); err != nil {
		log.Fatal(err)
	}
	instance, err := c.CreateWorkflowInstance(ctx, client.WorkflowInstanceOptions{InstanceID: "double"}, double, 21)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(client.GetWorkflowResult[int](ctx, c, instance, time.Minute))
}
