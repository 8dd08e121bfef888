import pytest

from dhproxy.http.url_credentials import has_credential, has_signature, may_have_credential

BY_TESTS_PASSED = {
    3: "?X-Amz-Signature=1 ?a=1&sig=1 ?Signature=1 ?oauth_signature=1 ?%73ig=1",
    2: "?accessToken=1 ?access%5Ftoken=1 ?PHPSESSID=1 ;jsessionid=1 ?key=1 ?api_key=1 ?sid=1"
    " ?AWSAccessKeyId=1 ?md5=1&expires=2 ?hdnts=1 ?a=1;password=1 ?user.auth=1",
    1: "?author=1 ?keyword=1 ?design=1 ?postcode=1 ?hash=1 ?monkey=1 ?side=1",
    0: "token token/a=1 ?q=token ?page=2&v=3",
}


@pytest.mark.parametrize("count", BY_TESTS_PASSED)
def test_each_test_takes_in_the_one_before(count):
    for end in BY_TESTS_PASSED[count].split():
        found = [test(f"/{end}") for test in (has_signature, has_credential, may_have_credential)]
        assert found == [False] * (3 - count) + [True] * count, end
