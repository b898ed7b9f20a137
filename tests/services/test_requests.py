"""In an audit a request is one task, and what outlives it is shared."""

import pytest
from twins import only_alarm, twin

import atomicinfer
from atomicinfer.infer.formats import storage
from support import Project, alarms, sets_of


def blamed(analysis):
    assert len({each.id for each in analysis.findings}) == len(analysis.findings)
    return {each.steps[0].position.function.rpartition(".")[2]: each for each in alarms(analysis)}


def audit(project, *options):
    done = project.python("-m", "pytest", "-q", "--atomicinfer-audit", "shop", *options)
    assert done.returncode == 0, done.stdout + done.stderr
    return storage.load_analysis(project.path / "pytest.trace")


FLASK = """
    import flask
    app = flask.Flask(__name__)
    language = None
    @app.before_request
    def choose():
        global language
        language = flask.request.args["language"]  # racy
        flask.g.language = flask.request.args["language"]  # safe
    @app.get("/")
    def greet():
        return f"hello in {language}"  # racy
        return f"hello in {flask.g.language}"  # safe
"""
FLASK_TESTS = """
    from shop import app
    def test_greet():
        for language in "en", "fr":
            assert language in app.test_client().get(f"/?language={language}").text
"""


def test_a_global_that_a_hook_sets_for_its_view(project):
    pytest.importorskip("flask")
    project.write("test_shop.py", FLASK_TESTS)
    project.write("shop.py", twin(FLASK, "racy"))
    finding = only_alarm(audit(project, "--atomicinfer-confirm"))
    assert (finding.kind, finding.fields) == ("shared-scratch", ("shop.language",))
    assert "flask.g" in finding.fix
    assert finding.has_failed
    project.write("shop.py", twin(FLASK, "safe"))
    analysis = audit(project)
    assert (alarms(analysis), analysis.audit.requests) == ([], 2)


def test_what_hangs_on_a_request_is_its_own_and_templates_are_no_python(project):
    pytest.importorskip("flask")
    pytest.importorskip("asgiref")
    project.write("test_shop.py", FLASK_TESTS)
    project.write("templates/page.html", "{% for each in words %}{{ each.text }}{% endfor %}")
    source = """
        import asgiref.local, flask
        app, local = flask.Flask(__name__), asgiref.local.Local()
        class Word:
            text = ""
        @app.before_request
        def choose():
            flask.g.word, local.word = Word(), Word()
        @app.get("/")
        def greet():
            for word in flask.g.word, local.word:
                word.text += flask.request.args["language"]
            return flask.render_template("page.html", words=[flask.g.word, local.word])
    """
    project.write("shop.py", source)
    analysis = audit(project)
    assert (analysis.complete, analysis.findings, analysis.atomic_sets) == (True, (), ())


FASTAPI = """
    import fastapi
    from sqlalchemy import create_engine, orm, select
    class Base(orm.DeclarativeBase): pass
    class Item(Base):
        __tablename__ = "items"
        id: orm.Mapped[int] = orm.mapped_column(primary_key=True)
        sold: orm.Mapped[int]
        seen: orm.Mapped[int]
    engine, app = create_engine("sqlite:///shop.db"), fastapi.FastAPI()
    def connect():
        with orm.Session(engine) as session:
            yield session
    @app.post("/sell")
    def sell(session=fastapi.Depends(connect)):
        item = session.get(Item, 1)
        item.sold += 1
        session.commit()
    @app.post("/look")
    async def look(session=fastapi.Depends(connect)):
        item = session.scalars(select(Item).where(Item.id == 1).with_for_update()).one()
        item.seen += 1
        session.commit()
"""
FASTAPI_TESTS = """
    from fastapi.testclient import TestClient
    from sqlalchemy import orm
    import shop
    def test_shop():
        shop.Base.metadata.drop_all(shop.engine)
        shop.Base.metadata.create_all(shop.engine)
        with orm.Session(shop.engine) as session, session.begin():
            session.add(shop.Item(id=1, sold=0, seen=0))
        for path in "/sell", "/look":
            assert TestClient(shop.app).post(path).status_code == 200
"""


def test_a_proof_is_made_on_a_copy_of_the_database(project):
    pytest.importorskip("fastapi")
    project.write("shop.py", FASTAPI)
    project.write("test_shop.py", FASTAPI_TESTS)
    finding = only_alarm(audit(project, "--atomicinfer-confirm"))
    assert (finding.fields, finding.functions) == (("items.sold",), ("shop.sell",))
    assert finding.has_failed
    code = "import sqlite3; print(*sqlite3.connect('shop.db').execute('SELECT * FROM items'))"
    assert project.python("-c", code).stdout == "(1, 1, 1)\n"


def test_the_tests_own_connections_do_not_keep_an_async_request_from_its_proof(project):
    pytest.importorskip("aiosqlite")
    source = """
        import aiosqlite
        async def app(scope, receive, send):
            async with aiosqlite.connect("shop.db") as db:
                [(sold,)] = await db.execute_fetchall("SELECT sold FROM items")
                await db.execute("UPDATE items SET sold = ?", (sold + 1,))
                await db.commit()
            await send({"type": "http.response.start", "status": 204, "headers": []})
            await send({"type": "http.response.body"})
    """
    tests = """
        import asyncio, sqlite3, httpx, shop
        def test_shop():
            kept = [sqlite3.connect("shop.db") for _ in range(8)]
            kept[0].execute("CREATE TABLE IF NOT EXISTS items (sold)")
            kept[0].executescript("DELETE FROM items; INSERT INTO items VALUES (0)")
            client = httpx.AsyncClient(transport=httpx.ASGITransport(shop.app))
            assert asyncio.run(client.post("http://shop/")).status_code == 204
    """
    project.write("shop.py", source)
    project.write("test_shop.py", tests)
    assert only_alarm(audit(project, "--atomicinfer-confirm")).has_failed


def test_a_rival_that_times_out_on_the_held_request_s_lock_proves_nothing(project):
    source = """
        import contextlib, sqlite3
        def app(environ, start_response):
            with contextlib.closing(sqlite3.connect("shop.db", timeout=0.1)) as db, db:
                [(sold,)] = db.execute("SELECT sold FROM items")
                db.execute("INSERT INTO log VALUES (1)")
                db.execute("UPDATE items SET sold = ?", (sold + 1,))
            start_response("204 No Content", [])
            return []
    """
    tests = """
        import sqlite3, wsgiref.util, shop
        def test_shop():
            sqlite3.connect("shop.db").executescript(
                "CREATE TABLE IF NOT EXISTS items (sold); CREATE TABLE IF NOT EXISTS log (n);"
                "DELETE FROM items; INSERT INTO items VALUES (0)"
            )
            wsgiref.util.setup_testing_defaults(environ := {})
            shop.app(environ, lambda *_: None)
    """
    project.write("shop.py", source)
    project.write("test_shop.py", tests)
    confirmation = only_alarm(audit(project, "--atomicinfer-confirm")).confirmation
    assert confirmation.outcome == "not-reached", confirmation.effect
    assert "has not committed" in confirmation.effect


DJANGO = {
    "manage.py": """
        import os
        from django.core.management import execute_from_command_line
        os.environ["DJANGO_SETTINGS_MODULE"] = "shop.settings"
        execute_from_command_line()
    """,
    "pytest.ini": "[pytest]\nDJANGO_SETTINGS_MODULE = shop.settings\npython_files = tests.py",
    "shop/__init__.py": "",
    "shop/settings.py": """
        SECRET_KEY, ROOT_URLCONF, INSTALLED_APPS = "k", "shop.views", ["shop"]
        DATABASES = {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": "db"}}
        DEFAULT_AUTO_FIELD = "django.db.models.AutoField"
    """,
    "shop/models.py": """
        from django.db import models
        class Cart(models.Model):
            size = models.IntegerField(default=0)
            total = models.IntegerField(default=0)
        class Page(models.Model):
            hits = models.IntegerField(default=0)
            likes = models.IntegerField(default=0)
            votes = models.IntegerField(default=0)
            title = models.TextField()
        class Tag(models.Model):
            name = models.TextField()
        class Job(models.Model):
            state = models.TextField(default="new")
        class Seat(models.Model):
            left = models.IntegerField(default=9)
        class Genre(models.Model):
            name = models.TextField(unique=True)
    """,
    "shop/views.py": """
        from django.db import transaction
        from django.db.models import F
        from django.http import HttpResponse
        from django.urls import path
        from .models import Cart, Genre, Job, Page, Seat, Tag
        def hit(request):
            page = Page.objects.get(pk=1)
            page.hits += 1
            page.save(update_fields=["hits"])
            return HttpResponse()
        def like(request):
            Page.objects.filter(pk=1).update(likes=F("likes") + 1)
            return HttpResponse()
        @transaction.atomic
        def vote(request):
            page = Page.objects.get(pk=1)
            page.votes += 1
            page.save(update_fields=["votes"])
            return HttpResponse()
        def rename(request):
            page = Page.objects.get(pk=1)
            page.title = request.GET["name"]
            page.save()
            return HttpResponse()
        def buy(request):
            with transaction.atomic():
                cart = Cart.objects.select_for_update().get(pk=1)
                cart.size += 1
                cart.total += 5
                cart.save()
            return HttpResponse()
        def tag(request):
            Tag.objects.get_or_create(name=request.GET["name"])
            return HttpResponse()
        def label(request):
            if Tag.objects.count() < 5 and not Tag.objects.filter(name="label").exists():
                Tag.objects.create(name="label")
            return HttpResponse()
        def genre(request):
            Genre.objects.get_or_create(name=request.GET["name"])
            return HttpResponse()
        def work(request):
            job = Job.objects.filter(state="new").first()
            if job:
                job.state = "running"
                job.save()
            return HttpResponse(job and job.pk)
        def book(request):
            seat = Seat.objects.get(pk=1)
            with transaction.atomic():
                Seat.objects.select_for_update().get(pk=1)
                seat.left -= 1
                seat.save()
            return HttpResponse()
        VIEWS = hit, like, vote, rename, buy, tag, label, genre, work, book
        urlpatterns = [path(view.__name__, view) for view in VIEWS]
    """,
    "shop/tests.py": """
        from django.test import TestCase
        from .models import Cart, Job, Page, Seat
        from .views import VIEWS
        class Views(TestCase):
            def test_all(self):
                for model in Cart, Job, Page, Seat:
                    model.objects.create(pk=1)
                VIEWS[0](None)  # as a caller that is no request
                for view in VIEWS:
                    assert self.client.get(f"/{view.__name__}?name=new").status_code == 200
    """,
}
RACY = {
    "hit": ("store-lost-update", "F("),
    "vote": ("store-lost-update", "select_for_update"),
    "label": ("store-check-then-act", "a row that all rivals share"),
    "work": ("store-check-then-act", "filter(state=...).update"),
    "book": ("store-lost-update", "select_for_update"),
    "rename": ("whole-row-save", "update_fields"),
    "tag": ("store-check-then-act", "UniqueConstraint on name,"),
}


def django_project(folder):
    pytest.importorskip("pytest_django")
    project = Project(folder)
    for name, text in DJANGO.items():
        project.write(name, text)
    return project


@pytest.fixture(scope="module")
def managed(tmp_path_factory):
    project = django_project(tmp_path_factory.mktemp("django"))
    words = "run", "-o", project.trace, "--audit", "shop", "--confirm", "manage.py", "test"
    done = project.command(*words)
    assert done.returncode == 0, done.stderr
    return project


def test_django_under_its_own_runner(managed):
    found = blamed(storage.load_analysis(managed.trace))
    assert {view: each.kind for view, each in found.items()} == {v: k for v, (k, _) in RACY.items()}
    assert all(advice in found[view].fix for view, (_, advice) in RACY.items())
    assert all("assumes PostgreSQL at READ COMMITTED" in each.message for each in found.values())
    assert {view for view, each in found.items() if each.has_failed} == set(RACY) - {"work"}


def test_checks_that_one_constraint_mends_are_one_alarm(managed):
    finding = blamed(storage.load_analysis(managed.trace))["tag"]
    assert finding.functions == ("shop.views.label", "shop.views.tag")


def test_a_view_is_made_for_its_request_and_middleware_is_not(tmp_path):
    project = django_project(tmp_path)
    views = """
        from django.http import HttpResponse
        from django.urls import path
        from django.utils.deprecation import MiddlewareMixin
        from django.views import View
        class Echo(MiddlewareMixin):
            def process_request(self, request):
                self.name = request.GET["name"]
            def process_response(self, request, response):
                response["Name"] = self.name
                return response
        class Greeting(View):
            def get(self, request):
                self.name = request.GET["name"]
                return HttpResponse(self.text())
            def text(self):
                return f"hello, {self.name}"
        urlpatterns = [path("", Greeting.as_view())]
    """
    project.write("shop/views.py", views)
    project.write("shop/tests.py", "def test_greeting(client): client.get('/?name=ann')")
    with (tmp_path / "shop/settings.py").open("a") as settings:
        settings.write("MIDDLEWARE = ['shop.views.Echo']")
    assert only_alarm(audit(project)).fields == ("shop.views.Echo.name",)


def test_django_under_pytest(tmp_path):
    assert set(blamed(audit(django_project(tmp_path)))) == set(RACY)


def test_columns_have_sets_guards_and_units_of_work(managed):
    analysis = storage.load_analysis(managed.trace)
    (cart,) = (each for each in analysis.atomic_sets if each.owner == "shop_cart")
    assert sets_of(analysis, "shop_cart") == [["size", "total"]]
    assert cart.guarded_by == ("the row lock of shop_cart",)
    assert [u.function for u in analysis.units_of_work if u.set == cart.id] == ["shop.views.buy"]
    assert "the row lock of shop_cart" in (managed.trace / "report.html").read_text()


@pytest.mark.parametrize(
    ("given", "assumed"),
    [
        ({"isolation": "serializable"}, "PostgreSQL at SERIALIZABLE"),
        ({"isolation": "repeatable-read"}, "PostgreSQL at REPEATABLE READ"),
        ({"database": "sqlite"}, "SQLite"),
    ],
)
def test_the_user_sets_the_database_and_its_level(managed, given, assumed):
    found = blamed(atomicinfer.analyze(managed.trace, audit="shop", **given))
    assert set(found) == set(RACY) - {"vote"}  # the others have no transaction
    assert {each.store for each in found.values()} == {assumed}


def test_an_unknown_database_is_refused(managed):
    with pytest.raises(atomicinfer.Error, match="'oracle' is not known; choose one of postgresql"):
        atomicinfer.analyze(managed.trace, database="oracle")


def test_annotate_puts_no_thread_lock_around_rows(managed):
    done = managed.command("annotate", managed.trace, "--style", "locks")
    assert (done.returncode, done.stdout) == (0, "")
    assert "update_fields" in done.stderr
