"""Signs requests to Amazon Managed Service for Prometheus."""

from collections.abc import Generator

import httpx

from rollwatch.errors import InputError, UnavailableError

SIGNING_NAME = "aps"


class SigV4(httpx.Auth):
    """With AWS's usual credentials, which botocore finds and renews."""

    requires_request_body = True

    def __init__(self, region: str) -> None:
        try:
            from botocore.session import Session
        except ImportError as error:
            raise InputError("prometheus.aws_region needs: pip install 'rollwatch[aws]'") from error
        self._region, self._session = region, Session()

    def auth_flow(self, request: httpx.Request) -> Generator[httpx.Request, httpx.Response, None]:
        from botocore.auth import SigV4Auth
        from botocore.awsrequest import AWSRequest
        from botocore.exceptions import BotoCoreError, ClientError, NoCredentialsError

        headers = {"Content-Type": request.headers.get("Content-Type", "")}
        signed = AWSRequest(request.method, str(request.url), headers, request.content)
        try:
            if (credentials := self._session.get_credentials()) is None:
                raise NoCredentialsError
            frozen = credentials.get_frozen_credentials()
        except (BotoCoreError, ClientError) as error:
            raise UnavailableError(f"there are no AWS credentials to sign with: {error}") from error
        SigV4Auth(frozen, SIGNING_NAME, self._region).add_auth(signed)
        request.headers.update(dict(signed.headers))
        yield request
