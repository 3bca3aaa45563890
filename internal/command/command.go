// Package command runs a program that prints a credential.
package command

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"strings"
	"time"

	"github.com/upstream-auth/caddy-upstream-auth/credential"
	"github.com/upstream-auth/caddy-upstream-auth/internal/secret"
	"github.com/upstream-auth/caddy-upstream-auth/internal/tokenreader"
)

// Command is a program with its placeholders filled.
type Command struct {
	// Name stands for the command in errors.
	Name string
	Argv []string

	// Env is added to Caddy's environment.
	Env []string

	// Force tells the command to skip its cache.
	Force bool
}

// Fetch runs the command with no input, and reads the credential it prints.
// When ctx ends, or the output passes the limit, its children end with it.
func (c Command) Fetch(ctx context.Context, r *secret.Resolver, l tokenreader.Locations) (credential.Credential, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	stdout, stderr := &output{overflow: cancel}, &output{overflow: cancel}
	cmd := exec.CommandContext(ctx, c.Argv[0], c.Argv[1:]...) //nolint:gosec // running the operator's command is the point
	cmd.Env = append(os.Environ(), c.Env...)
	if c.Force {
		cmd.Env = append(cmd.Env, "UPSTREAM_AUTH_FORCE=1")
	}
	cmd.Stdout, cmd.Stderr = stdout, stderr
	cmd.WaitDelay = time.Second // an agent that the command started may keep its pipes
	isolate(cmd)

	sent := time.Now()
	err := cmd.Run()
	switch {
	case errors.Is(err, exec.ErrNotFound), errors.Is(err, fs.ErrNotExist):
		return credential.Credential{}, credential.Errorf(credential.NotConfigured, "command %s was not found", c.Name).
			WithHint("install it, or give its full path; there is no shell, so each argument is a word of its own")
	case errors.Is(context.Cause(ctx), secret.ErrTooLarge):
		return credential.Credential{}, c.failure("output " + secret.ErrTooLarge.Error())
	case ctx.Err() != nil:
		return credential.Credential{}, c.failure(context.Cause(ctx).Error())
	case err != nil && !errors.Is(err, exec.ErrWaitDelay):
		r.Hide(strings.TrimSpace(stdout.buf.String()))
		return credential.Credential{}, c.failure(r.Excerpt(strings.TrimSuffix(err.Error()+": "+stderr.buf.String(), ": ")))
	}

	cred, err := tokenreader.Read(l, tokenreader.Input{Body: tokenreader.Parse(stdout.buf.Bytes()), Sent: sent})
	if err != nil {
		return credential.Credential{}, c.failure(r.Redact(err.Error())).WithHint(credential.AsError(err).Hint)
	}
	cred.RefreshToken = "" // the command's own business
	return cred, nil
}

func (c Command) failure(cause string) *credential.Error {
	return credential.Errorf(credential.Unavailable, "command %s: %s", c.Name, cause)
}

// output collects a stream up to the limit.
type output struct {
	buf      bytes.Buffer
	overflow context.CancelCauseFunc
}

func (o *output) Write(p []byte) (int, error) {
	if o.buf.Len()+len(p) > secret.MaxInput {
		o.overflow(secret.ErrTooLarge)
		return len(p), nil // keep the pipe open, or the command could die before its children
	}
	return o.buf.Write(p)
}
