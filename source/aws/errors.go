package aws

import (
	"errors"
	"net/http"
	"os"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws/retry"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/credentials/processcreds"
	"github.com/aws/aws-sdk-go-v2/credentials/ssocreds"
	"github.com/aws/smithy-go"

	"github.com/upstream-auth/caddy-upstream-auth/credential"
	"github.com/upstream-auth/caddy-upstream-auth/internal/secret"
)

// instanceError is a failure of the last link of the chain, the instance metadata.
type instanceError struct{ error }

func (e instanceError) Unwrap() error { return e.error }

const noKeysHint = "no other keys were found: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, name a profile, or give this machine a role"

// classify turns an error of the SDK's into one of ours.
func classify(r *secret.Resolver, err error) *credential.Error {
	if ours, ok := errors.AsType[*credential.Error](err); ok {
		return ours
	}
	if _, ok := errors.AsType[*processcreds.ProviderError](err); ok {
		// Its text may quote the output, keys and all.
		return credential.Errorf(credential.Unavailable, "the credential_process of the source profile failed").
			WithHint("run it by hand to see why")
	}
	// The SDK puts the cause last, behind several layers of context.
	message := err.Error()
	apiErr, isAPIError := errors.AsType[smithy.APIError](err)
	if isAPIError {
		message = apiErr.ErrorCode() + ": " + apiErr.ErrorMessage()
	}
	failure := credential.Errorf(credential.Unavailable, "AWS: %s", r.Excerpt(message))

	var status int
	var answered interface{ HTTPStatusCode() int }
	if errors.As(err, &answered) {
		status = answered.HTTPStatusCode()
	}
	_, noProfile := errors.AsType[config.SharedConfigProfileNotExistError](err)
	_, ssoEnded := errors.AsType[*ssocreds.InvalidTokenError](err)
	_, instance := errors.AsType[instanceError](err)
	switch {
	case noProfile:
		failure.Kind = credential.NotConfigured
	case ssoEnded:
		failure.Kind, failure.Hint = credential.Refused, "run: aws sso login"
	case instance:
		// Silence may be a slow instance, so only a plain no lets a chain move on.
		if status == http.StatusNotFound || strings.EqualFold(os.Getenv("AWS_EC2_METADATA_DISABLED"), "true") {
			failure.Kind = credential.NotConfigured
		}
		failure.Hint = noKeysHint
	case status/100 == 4 && status != http.StatusRequestTimeout && status != http.StatusTooManyRequests &&
		(!isAPIError || !isTransient(apiErr.ErrorCode())):
		failure.Kind = credential.Refused
	}
	return failure
}

// isTransient knows the errors that STS sends with status 400 although they pass.
func isTransient(code string) bool {
	_, throttled := retry.DefaultThrottleErrorCodes[code]
	return throttled || code == "IDPCommunicationError"
}
