package admin_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/durable/durable"
	"github.com/durable/durable/admin"
)

// call sends a request to a server on a loopback port, and prints the answer.
func call(h http.Handler, method, path, body, token string) {
	server := httptest.NewServer(h)
	defer server.Close()
	req, err := http.NewRequest(method, server.URL+path, strings.NewReader(body))
	if err != nil {
		log.Fatal(err)
	}
	if token != "" {
		req.Header.Set("Authorization", "Bearer "+token)
	}
	resp, err := server.Client().Do(req)
	if err != nil {
		log.Fatal(err)
	}
	defer resp.Body.Close()
	answer, err := io.ReadAll(resp.Body)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Print(resp.StatusCode, " ", string(answer))
}

func openEngine() *durable.Engine {
	engine, err := durable.Open(":memory:")
	if err != nil {
		log.Fatal(err)
	}
	return engine
}

func ExampleHandler() {
	engine := openEngine()
	defer engine.Close()

	mux := http.NewServeMux()
	mux.Handle("/jobs/", admin.Handler(engine)) // The dashboard is at /jobs/.

	call(mux, "GET", "/jobs/api/v1/runs?status=failed", "", "")
	// Output: 200 {"runs":[]}
}

func ExampleToken() {
	engine := openEngine()
	defer engine.Close()
	handler := admin.Handler(engine, admin.Token("a-long-random-secret"))

	call(handler, "GET", "/api/v1/runs", "", "a-guess")
	call(handler, "GET", "/api/v1/runs", "", "a-long-random-secret")
	// Output:
	// 401 {"error":{"code":"unauthorized","message":"the token is missing or wrong; send it as \"Authorization: Bearer TOKEN\""}}
	// 200 {"runs":[]}
}

func ExampleReadOnly() {
	engine := openEngine()
	defer engine.Close()

	call(admin.Handler(engine, admin.ReadOnly()), "DELETE", "/api/v1/runs/order-7", "", "")
	// Output: 403 {"error":{"code":"read_only","message":"this dashboard and its API are read-only"}}
}

func ExampleWorkflows() {
	engine := openEngine()
	defer engine.Close()
	greet := durable.NewWorkflow("greet", func(_ context.Context, name string) (string, error) {
		return "Hello, " + name, nil
	}, durable.ID("greet-{}"))

	call(admin.Handler(engine, admin.Workflows(greet)), "POST", "/api/v1/runs", `{"workflow": "greet", "input": "Ada"}`, "")

	ctx := context.Background()
	if err := engine.Drain(ctx, greet); err != nil {
		fmt.Println(err)
	}
	fmt.Println(greet.Handle(engine, "greet-Ada").Wait(ctx))
	// Output:
	// 202 {"id":"greet-Ada"}
	// Hello, Ada <nil>
}

func ExampleAllowHosts() {
	engine := openEngine()
	defer engine.Close()
	handler := admin.Handler(engine, admin.AllowHosts("jobs.test"))

	for _, host := range []string{"localhost", "jobs.test", "other.test"} {
		req := httptest.NewRequest("GET", "http://"+host+"/", nil)
		req.RemoteAddr = "127.0.0.1:50000"
		answer := httptest.NewRecorder()
		handler.ServeHTTP(answer, req)
		fmt.Println(host, answer.Code)
	}
	// Output:
	// localhost 200
	// jobs.test 200
	// other.test 403
}
